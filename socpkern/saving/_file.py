"""The JSON file: its envelope, its checksum, and an atomic write. docs/format.md describes it."""

import contextlib
import hashlib
import itertools
import json
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from socpkern.saving._state import VERSION, migrated

FORMAT = "socpkern"
MAX_BYTES = 2**27

# Version 1's checksum tells 1 from 1.0. These keys hold whole numbers there, and these parameters
# hold whichever kind the user gave.
_WHOLE_KEYS = {"feature", "n", "degree", "cells", "groups", "columns", "operator", "rank"}
_WHOLE_KEYS |= {"n_points", "iterations", "total_iterations", "max_points", "max_rank", "cv"}
_WHOLE_KEYS |= {"n_jobs", "random_state", "verbose"}
_EITHER_KEYS = ("lambda_f", "lambda_b", "norm_bound", "bias_bound", "gap_tol", "rank_tol")
_EITHER_KEYS += ("epsilon", "max_memory")  # type: ignore[assignment]

FilePath = str | os.PathLike[str]


def _digest(model: Any) -> str:
    text = json.dumps(model, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _as_floats(value: Any) -> Any:
    """Make every number a float and every zero positive, as JSON tools keep no more than that."""
    if isinstance(value, dict):
        return {name: _as_floats(member) for name, member in value.items()}
    if isinstance(value, list):
        return [_as_floats(member) for member in value]
    return value + 0.0 if type(value) in (int, float) else value


def _as_in_version_1(value: Any, key: str = "") -> Any:
    """Give each number the kind that version 1 wrote under its key."""
    if isinstance(value, dict):
        if value.get("type") == "Operator":
            return value | {"terms": [[index, float(factor)] for index, factor in value["terms"]]}
        return {name: _as_in_version_1(member, name) for name, member in value.items()}
    if isinstance(value, list):
        return [_as_in_version_1(member, key) for member in value]
    return float(value) if type(value) is int and key not in _WHOLE_KEYS else value


def _spellings(model: Any, version: object) -> Iterator[Any]:
    """Yield what the checksum may have been taken of."""
    yield model if version == 1 else _as_floats(model)
    if version == 1:
        typed, given = _as_in_version_1(model), model["parameters"]
        options = [[(k, given[k]), (k, typed["parameters"][k])] for k in _EITHER_KEYS]
        # Only a parameter that now reads as an integer may have been written in either way.
        options = [pair if type(pair[0][1]) is int else pair[:1] for pair in options]
        for chosen in itertools.product(*options):
            yield typed | {"parameters": typed["parameters"] | dict(chosen)}


def write(model: dict[str, Any], path: FilePath) -> None:
    """Write the file beside its place, then move it there."""
    envelope = {"format": FORMAT, "version": VERSION, "sha256": _digest(_as_floats(model))}
    text = json.dumps(envelope | {"model": model}) + "\n"
    if len(text) > MAX_BYTES:
        raise ValueError(f"the model needs {len(text):,} bytes, above the limit of {MAX_BYTES:,}")
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {target.parent}")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, 0o666 if mode is None else mode)

    try:
        with open(scratch, "x", encoding="utf-8", opener=create) as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:  # the umask may have taken some of it away
            scratch.chmod(mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def damage_to(path: FilePath) -> Iterator[None]:
    """Turn whatever a bad file causes into a ValueError."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is damaged: {error} is missing or unknown") from None
    except Exception as error:
        raise ValueError(f"{path} is damaged or is not a socpkern model: {error}") from None


def check_version(version: object, what: object) -> None:
    """Raise unless this socpkern reads that format."""
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {VERSION} that this socpkern "
            "reads: upgrade socpkern"
        )
    if version not in range(1, VERSION + 1):
        raise ValueError(f"{what} is damaged: there is no format version {version!r}")


def read(path: FilePath) -> dict[str, Any]:
    """Return the file's model in the current version, still encoded."""
    with open(path, "rb") as file:
        too_long = os.fstat(file.fileno()).st_size > MAX_BYTES
        content = b"" if too_long else file.read(MAX_BYTES)
    if too_long:
        raise ValueError(f"{path} is not a socpkern model: its size is over {MAX_BYTES:,} bytes")
    with damage_to(path):
        document = json.loads(content)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a socpkern model")
    check_version(version := document.get("version"), path)
    with damage_to(path):
        if document["sha256"] not in map(_digest, _spellings(document["model"], version)):
            raise ValueError("its checksum does not match")
        return migrated(document["model"], document["version"])
