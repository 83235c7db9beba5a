"""A run's `config.yaml`, and `from_run=`, which repeats or continues the run with it."""

import json
import logging
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from pydantic_core import to_jsonable_python

from sepconv_lab import runs
from sepconv_lab.config import trust
from sepconv_lab.config.files import read_yaml
from sepconv_lab.config.schema import Config
from sepconv_lab.runs import migrations
from sepconv_lab.runs.folder import records
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.text import shell_command

_CONFIG_NAME = "saved_run"
_WHOLE_SECTIONS = ("data", "method", "estimator", "architecture", "loss")  # Their keys depend on the option.
GROUPS = (*_WHOLE_SECTIONS, "scale", "optimizer")

logger = logging.getLogger(__name__)


def as_saved(config: Config) -> bytes:
    """With whole paths, so that it means the same from any folder."""
    plain: dict[str, Any] = config.model_dump()
    plain["benchmarks"] = list(map(_benchmark_as_saved, config.benchmarks))
    root = plain["data"].get("root")
    if isinstance(root, str) and Path(root).expanduser().is_dir():
        plain["data"]["root"] = Path(root).expanduser()
    return OmegaConf.to_yaml(_value_as_saved(plain)).encode()


def _benchmark_as_saved(name: str) -> str:
    if "/" in name and Path(name).is_dir():
        return str(Path(name).absolute())
    return name


def _value_as_saved(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _value_as_saved(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_value_as_saved, value))
    if isinstance(value, Path) and value.exists():
        value = str(value.absolute())
    if isinstance(value, str):
        return value.replace("${", "\\${")  # It is resolved already.
    return to_jsonable_python(value)


def register_saved(folder: Path, arguments: list[str], code_folders: list[Path]) -> str:
    """Gives Hydra the run's config, and returns its name. A key that it lacks keeps its default, and not a scale's."""
    if not (folder / "config.yaml").is_file() or not (folder / "run.json").is_file():
        raise InputError(f"{folder} is not a run's folder: it lacks config.yaml or run.json")
    saved = trust.as_an_experiment(migrations.saved_config(read_yaml(folder / "config.yaml")))
    trust.refuse_outside_code(saved, folder / "config.yaml", arguments, code_folders)
    changes_data = any(argument.lstrip("+").startswith(("data.", "data_root", "benchmarks")) for argument in arguments)
    saved["run_root"] = str(folder.absolute().parent)
    saved["from_run"] = str(folder)
    saved["fresh"] = False
    saved["table"] = None
    saved["accept_changes"] = [] if changes_data else ["data"]

    replaced_groups = ["scale", "own_recipe"]
    replaced_groups += [section for section in _WHOLE_SECTIONS if section in saved]
    unchosen = [{f"override {group}": None} for group in replaced_groups]
    ConfigStore.instance().store(_CONFIG_NAME, {"defaults": ["config", *unchosen, "_self_"], **saved})
    return _CONFIG_NAME


def changes(before: dict[str, Any], now: dict[str, Any]) -> dict[str, str]:
    """Each key in which two identities differ, and whether that is `data`, `code` or a `setting`."""
    old = _flat(migrations.identity(before))
    new = _flat(now)
    found = {}
    for key in old | new:
        if old.get(key) == new.get(key):
            continue
        section = key.partition(".")[0]
        if key in ("data.fingerprint", "validation.data") or migrations.was_not_recorded(key, old):
            found[section] = "data"
        elif _is_code(key, old, new):
            found[section] = "code"
        else:
            found[key] = "setting"
    return found


def _flat(identity: dict[str, Any]) -> dict[str, Any]:
    as_stored = json.loads(json.dumps(identity))
    as_stored.pop("revision", None)  # A run's probe decides that.
    return dict(storage.flattened(as_stored))


def _is_code(key: str, old: dict[str, Any], new: dict[str, Any]) -> bool:
    if key == "trainer.callbacks" and key in old and key in new:
        return _without_code(old[key]) == _without_code(new[key])
    return key.rpartition(".")[2] in ("code", "files", "file", "imports")


def _without_code(callbacks: list[Any]) -> list[Any]:
    return [callback | {"code": None} if isinstance(callback, dict) else callback for callback in callbacks]


def named_run(config: Config, identity: dict[str, Any]) -> dict[str, Any] | None:
    """The identity of the run that `from_run=` names, if this job is that run. Only an unfinished one may differ."""
    if config.from_run is None:
        return None
    folder = runs.RunFolder(config.from_run)
    if folder.path.absolute().parent.resolve() != config.run_root.resolve():
        return None
    record = runs.read(folder.record)
    differences = set(changes(record["identity"], identity).values())
    if not differences:
        return record["identity"]
    if config.fresh:
        return None
    was_accepted_before = storage.digest(identity)[:12] in record.get("also", ())
    is_accepted_now = differences <= set(config.accept_changes) and not folder.model.exists()
    if was_accepted_before or is_accepted_now:
        return record["identity"]
    return None


def refuse_changes(path: Path, identity: dict[str, Any]) -> None:
    folder = runs.RunFolder(path)
    changed = changes(runs.read(folder.record)["identity"], identity)
    remedy = "fresh=true for a new run with its settings"
    if not folder.model.exists() and "setting" not in changed.values():
        remedy = f"'accept_changes=[data,code]' to continue it all the same, or {remedy}"
    raise InputError(f"{path} cannot be continued, since its {' and '.join(changed)} changed: add {remedy}")


def continuing_command(config: Config, folder: Path, *more: str) -> str:
    folders = [f"--config-dir={path}" for path in config.code_path[-1:]]
    if config.code_path[1:]:
        folders.append(f"code_path={json.dumps(list(map(str, config.code_path[:-1])))}")
    return shell_command(["sepconv-lab", f"from_run={folder}", *more, *folders])


def explain_new_run(config: Config, identity: dict[str, Any]) -> None:
    """Before step 0, so that nobody loses a training to an edit that they had forgotten."""
    for folder, record in records(config.run_root):
        changed = changes(record.get("identity", {}), identity)
        if not changed or "setting" in changed.values() or not folder.saved_step:
            continue
        consent = ["accept_changes=[data,code]"] if "code" in changed.values() else []
        parts = [key if key == kind else f"{key}'s code or files" for key, kind in changed.items()]
        logger.warning(
            "This is a new run. %s stopped at step %s, and differs only in its %s. To continue it instead: %s",
            folder.path,
            folder.saved_step,
            " and ".join(parts),
            continuing_command(config, folder.path, *consent),
        )
