"""The result of a run: its verdict, diagnostics, posterior, pictures and storage."""
