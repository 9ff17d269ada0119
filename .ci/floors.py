"""Print each core dependency of pyproject.toml, pinned to the least version that it allows."""

import re
import tomllib
from pathlib import Path


def pinned(requirement: str) -> str:
    """Turn ``name>=floor``, with any other bounds and a marker, into ``name==floor``."""
    versions, separator, marker = requirement.partition(";")
    found = re.match(r"([\w.\[\],-]+).*?>=\s*([^,\s]+)", versions)
    if not found:
        raise ValueError(f"The dependency {requirement!r} declares no floor with >=.")
    return f"{found[1]}=={found[2]}{separator}{marker}"


if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(*map(pinned, project["dependencies"]), sep="\n")
