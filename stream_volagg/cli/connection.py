"""Flags of the commands that connect to a service."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

_CURVE = Group("Encryption", sort_key=9)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class KeyFlags:
    key: Annotated[Path | None, Parameter(group=_CURVE, help="Your .key_secret file.")] = None
    server_key: Annotated[
        Path | None, Parameter(group=_CURVE, help="The service's public .key file.")
    ] = None

    def given(self) -> dict[str, Any]:
        return {"key": self.key, "server_key": self.server_key}


NO_KEYS = KeyFlags()


def require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not 0 < value < 1e12:
            raise ValueError(f"--{name} must be a number above zero")
