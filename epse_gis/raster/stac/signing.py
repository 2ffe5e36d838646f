"""Tokens for Planetary Computer's files. They last under an hour, so each read asks for its own."""

import threading
from typing import Any

from epse_gis.errors import InputError, install_command

_lock = threading.Lock()


def needs_token(item: dict[str, Any]) -> bool:
    return any("planetarycomputer" in str(link.get("href")) for link in item.get("links", ()))


def signed(address: str) -> str:
    """The library keeps a token until it is about to expire, and leaves other hosts alone."""
    try:
        import planetary_computer
    except ImportError:
        raise InputError(
            "Planetary Computer's files need a token. Install: "
            + install_command("planetary-computer")
        ) from None
    try:
        with _lock:  # one request for a token, however many threads want it
            return str(planetary_computer.sign_url(address))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Planetary Computer gave no token for {address} ({error}). Run again later."
        ) from None
