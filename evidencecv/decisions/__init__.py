"""From evidences to conclusions."""
