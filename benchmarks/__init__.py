"""Studies of accuracy and speed. Run them from the root of the checkout; README.md has the commands."""
