"""The search for a proposal. `driver.py` holds all of it on one screen, and it sees the model only as a `Problem`."""
