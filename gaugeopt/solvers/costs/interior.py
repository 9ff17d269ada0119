"""Whether a model suits the interior-point back end."""

from reductions.form import Model


def obstacle(model: Model) -> str | None:
    """Say what the back end needs and the model lacks, or return None."""
    return "to be built"


def reason_to_start(model: Model) -> str | None:
    """Say why it should run first, or return None."""
    return None


def outlook(model: Model) -> str:
    """Say when it would take over from the factors."""
    return "if progress is slow"
