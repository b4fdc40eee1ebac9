"""A study's folder: what the study is, and every finished draw, so that it can be resumed.

`study.json` names the study. `draws.jsonl` gains one line for each finished batch of draws. A
line that a crash cut short is passed over, and its draws are made again.
"""

import json
import os
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hw_configs import ConfigError
from hw_configs.text import decode_text
from sim_backend.studies.cases import Case

FORMAT = "mimo-reader study"
VERSION = 1

Draw = dict[str, float]  # what one draw measured, by name


class StudyFolder:
    """The folder of one study. Opening it claims an empty folder, or checks that it is ours."""

    def __init__(self, path: Path, cases: Sequence[Case], seed: int) -> None:
        self.path = path
        self._log = path / "draws.jsonl"
        self._manifest = path / "study.json"
        wanted = {
            "format": FORMAT,
            "version": VERSION,
            "program": version("mimo-reader"),
            "seed": seed,
            "cases": [{"key": case.key, **case.labels} for case in cases],
            "config": cases[0].config.model_dump(),
        }
        try:
            if self._manifest.exists():
                self._check(wanted)
            else:
                self._claim(wanted)
            self._log.touch()
        except OSError as error:
            raise self._unusable(error) from None

    def finished(self) -> Iterator[tuple[str, int, Draw]]:
        """Yield the case's key, the index and the figures of every stored draw."""
        for line in self._log.read_bytes().splitlines():
            try:
                batch = json.loads(line)
                draws = [
                    (str(batch["case"]), int(index), {k: float(v) for k, v in draw.items()})
                    for index, draw in batch["draws"].items()
                ]
            except (ValueError, KeyError, TypeError, AttributeError):
                continue
            yield from draws

    def add(self, key: str, draws: dict[int, Draw]) -> None:
        """Store a finished batch."""
        try:
            with self._log.open("ab") as log:
                # The line break comes first, so that it also ends a line that was cut short.
                log.write(b"\n" + json.dumps({"case": key, "draws": draws}).encode())
        except OSError as error:
            raise self._unusable(error) from None

    def _claim(self, manifest: dict[str, Any]) -> None:
        draft = self._manifest.with_suffix(".part")
        self.path.mkdir(parents=True, exist_ok=True)
        if any(item != draft and not item.name.startswith(".") for item in self.path.iterdir()):
            raise ConfigError(
                f"{self.path} holds other files and no study. Give --out a new or empty folder."
            )
        with draft.open("w", encoding="utf-8") as file:
            json.dump(manifest, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._manifest)

    def _check(self, wanted: dict[str, Any]) -> None:
        try:
            found = json.loads(decode_text(self._manifest.read_bytes(), self._manifest))
            ours, found_version = found["format"] == FORMAT, found["version"]
            found_keys = {case["key"] for case in found["cases"]} if found_version == VERSION else 0
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours:
            cause = "a study.json that cannot be read"
        elif found_version != VERSION:
            cause = f"a study in format {found_version}, and this program reads format {VERSION}"
        elif found.get("program") != wanted["program"]:
            cause = f"a study by version {found.get('program')} of this program"
        elif found.get("seed") != wanted["seed"]:
            cause = f"a different study, with seed {found.get('seed')}"
        elif found_keys != {case["key"] for case in wanted["cases"]}:
            cause = "a different study, with other schemes or settings (see its study.json)"
        else:
            return
        raise ConfigError(f"{self.path} holds {cause}. Give --out another folder.")

    def _unusable(self, error: OSError) -> ConfigError:
        reason = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        return ConfigError(f"Cannot keep the study in {self.path}: {reason}. Check --out.")
