"""When a solve moves between factors and dense matrices."""

from gaugeopt.certificates.certifier import Check


class Density:
    """Watches the rank of one solve."""

    def reason_to_leave_factors(self, check: Check, is_growing: bool) -> str | None:
        return None
