"""The studies that ship with zonojax."""

from pathlib import Path

from zonojax.errors import InputError, unknown

BUNDLED = Path(__file__).parent / "studies"


def bundled_studies() -> list[str]:
    """The names of the studies that ship with zonojax."""
    return sorted(path.stem for path in BUNDLED.glob("*.toml"))


def find_study(name: str | Path) -> Path:
    """The file of a study: a path, or else a bundled name."""
    path = Path(name)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    if str(name).lower() not in bundled_studies():
        raise InputError(
            f"{unknown('study', str(name), bundled_studies())} Or give the path of a TOML file."
        )
    return BUNDLED / f"{str(name).lower()}.toml"
