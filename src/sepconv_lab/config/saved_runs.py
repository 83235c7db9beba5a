"""A run's `config.yaml`, and `from_run=`, which repeats or continues the run with it."""

import json
import logging
import shlex
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from pydantic_core import to_jsonable_python

from sepconv_lab import runs, storage
from sepconv_lab.config.files import read_yaml
from sepconv_lab.config.schema import Config
from sepconv_lab.errors import InputError
from sepconv_lab.runs.folder import records
from sepconv_lab.storage import flattened

CONFIG_NAME = "saved_run"
_WHOLE_SECTIONS = ("data", "method", "estimator", "architecture", "loss")  # Their keys depend on the option.
GROUPS = (*_WHOLE_SECTIONS, "scale", "optimizer")

logger = logging.getLogger(__name__)


def as_saved(config: Config) -> bytes:
    """With whole paths, so that it means the same from any folder."""

    def whole(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: whole(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return list(map(whole, value))
        if isinstance(value, Path) and value.exists():
            value = str(value.absolute())
        return value.replace("${", "\\${") if isinstance(value, str) else to_jsonable_python(value)

    folders = [
        str(Path(each).absolute()) if "/" in each and Path(each).is_dir() else each for each in config.benchmarks
    ]
    plain: dict[str, Any] = config.model_dump() | {"benchmarks": folders}
    if isinstance(root := plain["data"].get("root"), str) and Path(root).expanduser().is_dir():
        plain["data"]["root"] = Path(root).expanduser()
    return OmegaConf.to_yaml(whole(plain)).encode()


def register_saved(folder: Path, changes_data: bool) -> None:
    """Keys that it lacks, being older, keep their defaults, but for those of the scale."""
    if not (folder / "config.yaml").is_file() or not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run's folder: it lacks config.yaml or run.json")
    saved = read_yaml(folder / "config.yaml")
    saved |= {"run_root": str(folder.absolute().parent), "from_run": str(folder), "fresh": False, "table": None}
    saved["accept_changes"] = [] if changes_data else ["data"]
    unset = [
        {f"override {group}": None}
        for group in ("scale", "own_recipe", *(each for each in _WHOLE_SECTIONS if each in saved))
    ]
    ConfigStore.instance().store(CONFIG_NAME, {"defaults": ["config", *unset, "_self_"], **saved})


def changes(before: dict[str, Any], now: dict[str, Any]) -> dict[str, str]:
    """Each key in which two identities differ, and whether that is `data`, `code` or a `setting`."""
    old, new = (dict(flattened(json.loads(json.dumps(each)))) for each in (before, now))
    found = {}
    for key in (each for each in old | new if old.get(each) != new.get(each)):
        is_code = key.rpartition(".")[2] in ("code", "files", "file", "imports")
        if key == "callbacks" and key in old and key in new:
            is_code = len({json.dumps(_without_code(each[key])) for each in (old, new)}) == 1
        # Earlier releases did not look at the files that arguments name.
        is_data = key in ("data.fingerprint", "validation.data") or (key.endswith(".files") and key not in old)
        found[key.partition(".")[0] if is_code or is_data else key] = (
            "data" if is_data else "code" if is_code else "setting"
        )
    return found


def _without_code(callbacks: list[Any]) -> list[Any]:
    return [each | {"code": None} if isinstance(each, dict) else each for each in callbacks]


def named_run(config: Config, identity: dict[str, Any]) -> dict[str, Any] | None:
    """That of the run that `from_run=` names, if this job is that run. Only an unfinished one may differ."""
    if config.from_run is None:
        return None
    folder = runs.RunFolder(config.from_run)
    record = runs.read(folder.record)
    differences = set(changes(before := record["identity"], identity).values())
    is_known = not differences or storage.digest(identity)[:12] in record.get("also", ())
    may_differ = differences <= set(config.accept_changes) and not (folder.model.exists() or config.fresh)
    is_elsewhere = folder.path.absolute().parent.resolve() != config.run_root.resolve()
    return before if (is_known or may_differ) and not is_elsewhere and not (config.fresh and differences) else None


def refuse_changes(folder: Path, identity: dict[str, Any]) -> None:
    changed, is_finished = (
        changes(runs.read(runs.RunFolder(folder).record)["identity"], identity),
        runs.RunFolder(folder).model.exists(),
    )
    can_continue = not is_finished and "setting" not in changed.values()
    raise InputError(
        f"{folder} cannot be continued, since its {' and '.join(changed)} changed: add "
        + "'accept_changes=[data,code]' to continue it all the same, or " * can_continue
        + "fresh=true for a new run with its settings"
    )


def explain_new_run(root: Path, identity: dict[str, Any]) -> None:
    """Before step 0, so that nobody loses a training to an edit that they had forgotten."""
    for folder, record in records(root):
        changed = changes(record.get("identity", {}), identity)
        if changed and "setting" not in changed.values() and any(folder.checkpoints.glob("step-*.ckpt")):
            step = max(folder.checkpoints.glob("step-*.ckpt")).stem.removeprefix("step-").lstrip("0")
            command = [
                "sepconv-lab",
                f"from_run={folder.path}",
                *["accept_changes=[data,code]"] * ("code" in changed.values()),
            ]
            what = " and ".join(key if key == kind else f"{key}'s code or files" for key, kind in changed.items())
            logger.warning(
                "This is a new run. %s stopped at step %s, and differs only in its %s. To continue it instead: %s",
                folder.path, step, what, shlex.join(command),
            )  # fmt: skip
