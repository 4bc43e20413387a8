"""The search for a proposal: the distribution from which the final importance sample is drawn.

`driver.py` holds the whole search on one screen. The search sees the model only as a `Problem`, and keeps what it
learns in `Findings`. Throughout, a *map* is a transport from the unit cube, and *cv2* is the squared coefficient of
variation of a proposal's importance weights.
"""
