"""The library's own error and warning."""


class ModelError(ValueError):
    """The model or its data has no evidence that can be computed. The message names the site or argument."""


class EvidenceWarning(UserWarning):
    """A result is unreliable, or rests on something that its reader should know."""
