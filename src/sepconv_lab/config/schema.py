"""The typed schema that every config is checked against before anything runs. Defaults are in conf/."""

import itertools
import os
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    StrictBool,
    Tag,
    field_validator,
    model_validator,
)

from sepconv_lab.runs.tracking.account import Request
from sepconv_lab.training.settings import CropStage, MotionCurriculum, Sampling


def _unquoted(value: Any) -> Any:
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    return value


def number_as_text(value: Any) -> Any:
    """Hydra reads a folder called 2024 as a number."""
    if type(value) in (int, float):
        return str(value)
    return value


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [value]
    return value or []


_Whole = Annotated[int, Field(strict=True), BeforeValidator(_unquoted)]  # Neither `true` nor 2.5 passes, but "3" does.
Count = Annotated[_Whole, Field(gt=0)]
Natural = Annotated[_Whole, Field(ge=0)]
Share = Annotated[float, Field(ge=0, lt=1)]
Text = Annotated[str, BeforeValidator(number_as_text)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]
Location = Annotated[Path, BeforeValidator(number_as_text), AfterValidator(Path.expanduser)]
Locations = Annotated[list[Location], BeforeValidator(_as_list)]

# Trainer arguments that would break exact resuming, or a run's identity.
_RESERVED_TRAINER_ARGUMENTS = (
    "barebones",
    "check_val_every_n_epoch",
    "default_root_dir",
    "enable_checkpointing",
    "fast_dev_run",
    "limit_train_batches",
    "min_epochs",
    "min_steps",
    "plugins",
    "reload_dataloaders_every_n_epochs",
    "use_distributed_sampler",
)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Open(Section):
    """Keys that are not listed are settings of whatever `_target_` names, which checks them."""

    model_config = ConfigDict(extra="allow")

    @property
    def others(self) -> dict[str, Any]:
        return dict(self.model_extra or {})


class Model(Open):
    """An architecture gets those of these that its constructor names."""

    width: Annotated[Count, Field(multiple_of=2, le=128)]
    max_width: Count | None
    kernel_size: Annotated[Count, Field(le=255)]
    head_init: Literal["centre", "blend", "random"]

    @field_validator("kernel_size")
    @classmethod
    def _has_a_centre(cls, size: int) -> int:
        if size % 2 == 0:
            raise ValueError("must be odd, so that a kernel has a centre")
        return size


class Optimizer(Open):
    name: Text
    lr: Annotated[float, Field(gt=0)]
    warmup_steps: Natural
    halve_at: tuple[Share, ...]
    halve_by: Annotated[float, Field(gt=0, le=1)] = 0.5
    decay_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    schedule: Literal["cosine"] | dict[str, Any] | None = None
    min_lr: Annotated[float, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _falls(self) -> "Optimizer":
        if self.schedule == "cosine" and (self.min_lr or 0) > self.lr:
            raise ValueError(f"min_lr={self.min_lr} is above lr={self.lr}")
        return self

    @property
    def unused(self) -> set[str]:
        """The keys that this schedule replaces."""
        if self.schedule is None:
            return {"min_lr"}
        of_halving = {"halve_at", "halve_by", "decay_share"}
        if self.schedule == "cosine":
            return of_halving
        return of_halving | {"warmup_steps", "min_lr"}


class Ensembling(Open):
    size: Literal[1, 2, 4, 8, 16] | None
    reduction: Literal["mean", "median"]
    every_size: StrictBool


class Data(Open):
    name: Text | None = None

    @property
    def target(self) -> str:
        return self.others["_target_"]


class NamedMethod(Section):
    name: str
    neighbours: bool = True


class ExternalMethod(Section):
    name: Literal["external"]
    label: Text | None
    model: dict[str, Any]
    weights: Location | None
    exported: Location | None
    channel_order: Literal["rgb", "bgr"]
    value_range: tuple[float, float]
    size_multiple: Annotated[Count, Field(le=1024)]
    # Those with a default enter a run's identity only when they differ from it.
    path: Location | None = None
    weights_into: str | None = None
    call: str | None = None
    inputs: Literal["pair", "list", "channels", "frames", "depth"] = "pair"
    time: str | None = None
    time_as: Literal["number", "tensor"] = "number"
    arguments: dict[str, Any] = {}
    output: int | str | list[int | str] | None = None
    padding: Literal["replicate", "zeros", "reflect"] = "replicate"

    @model_validator(mode="after")
    def _is_usable(self) -> "ExternalMethod":
        if bool(self.model.get("_target_")) == bool(self.exported):
            raise ValueError("give either method.model._target_ or method.exported")
        if self.value_range[0] >= self.value_range[1]:
            raise ValueError("value_range must be [black, white]")
        return self


def _kind_of_method(method: Any) -> str:
    if isinstance(method, dict | BaseModel) and dict(method).get("name") == "external":
        return "external"
    return "named"


Method = Annotated[
    Annotated[NamedMethod, Tag("named")] | Annotated[ExternalMethod, Tag("external")],
    Discriminator(_kind_of_method),
]


class PatchesEstimator(Section):
    name: Literal["patches"]


class ExternalEstimator(Section):
    name: Literal["external"]
    model: dict[str, Any]

    @model_validator(mode="after")
    def _is_usable(self) -> "ExternalEstimator":
        if not self.model.get("_target_"):
            raise ValueError("give estimator.model._target_")
        return self


class Trainer(Open):
    """Other arguments pass through to Lightning, which checks them."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"]
    devices: Count | Literal["auto", -1] | Annotated[list[Natural], Field(min_length=1)]
    num_nodes: Count
    max_steps: Count
    max_epochs: Count | None = None
    val_check_interval: Count
    log_every_n_steps: Count
    accumulate_grad_batches: Count = 1
    strategy: Literal["auto", "ddp"] = "auto"
    overfit_batches: Natural = 0

    @model_validator(mode="after")
    def _leaves_ours_alone(self) -> "Trainer":
        for name in self.others:
            if name in _RESERVED_TRAINER_ARGUMENTS:
                raise ValueError(f"{name} is set by sepconv-lab, which counts in steps; see docs/configuration.md")
        return self


class Wandb(Section):
    mode: Literal["auto", "online", "offline", "disabled"]
    project: Annotated[Text, Field(pattern=r"^[^/\\#?%:]{1,128}$")] | None
    entity: Text | None
    group: Text | None
    name: Text | None = None
    tags: list[Annotated[Text, Field(min_length=1, max_length=64)]] | None
    log_model: StrictBool
    log_private: StrictBool = False

    @property
    def request(self) -> Request:
        return Request(self.mode, self.project, self.entity, self.name, self.tags, self.log_private)

    @property
    def chosen_group(self) -> str | None:
        return self.group or os.environ.get("WANDB_RUN_GROUP")


class Config(Open):
    """Each technique, and each metric in use, also has a section under its own name."""

    task: Literal["train", "evaluate"]
    seed: Annotated[Natural, Field(lt=2**32)]

    # The model.
    architecture: dict[str, Any]
    init: Location | None
    freeze: Texts
    techniques: dict[str, StrictBool]
    early_padding: Literal["always", "scoring"] = "always"
    model: Model

    # Its training.
    crop: Annotated[Count, Field(ge=8, le=4096)]
    batch_size: Annotated[Count, Field(le=65536)]
    crop_schedule: tuple[CropStage, ...] = ()
    optimizer: Optimizer
    warm_up: MotionCurriculum = MotionCurriculum()
    sampling: Sampling = Sampling()
    augmentation: dict[str, Any] | None = None
    ema: Share | None = None
    keep_best: StrictBool = False
    loss: dict[str, Any]
    estimator: Annotated[PatchesEstimator | ExternalEstimator, Field(discriminator="name")]
    vgg_weights: Location | None
    data: Data
    validation_crops: Annotated[Natural, Field(le=65536)]
    validation_frames: Annotated[Natural, Field(le=65536)] = 0
    checkpoint_every: Count

    # Scoring.
    method: Method
    checkpoint: Location | None
    ensemble: Ensembling
    benchmarks: Texts
    metrics: Texts
    split_scores: StrictBool = False
    benchmark_every: Count | None = None
    lpips_weights: Location | None
    save_predictions: Literal["images", "middlebury"] | None

    # Where and how it runs.
    data_root: Location
    run_root: Location
    code_path: Locations
    from_run: Location | None
    accept_changes: list[Literal["data", "code"]] = []
    fresh: StrictBool
    dry_run: StrictBool = False
    backend: Literal["auto", "reference", "portable", "cpu", "triton"]
    precision: Literal["auto", "float32", "tf32", "bfloat16", "float16"] | None
    scoring_precision: Literal["auto", "float32", "tf32", "bfloat16", "float16"] | None = None
    compile: StrictBool | Literal["auto"]
    cuda_graph: StrictBool | Literal["auto"] = "auto"
    workers: Natural | None
    trainer: Trainer
    wandb: Wandb
    table: str | None

    def value(self, key: str) -> Any:
        """By its dotted key, or None."""
        found: Any = self
        for name in key.split("."):
            if not isinstance(found, dict | BaseModel):
                return None
            found = (found if isinstance(found, dict) else dict(iter(found))).get(name)  # A flag may be `keys`.
        return found

    @property
    def skips_inapplicable(self) -> bool:
        """Whether a technique that does not apply is a finding, rather than a mistake."""
        return self.table == "transfer"

    @property
    def data_name(self) -> str:
        return self.data.name or self.data.target.rpartition(".")[2].lower()

    @property
    def largest_crop(self) -> int:
        later_crops = [stage.crop for stage in self.crop_schedule]
        return max([self.crop, *later_crops])

    @field_validator("crop_schedule")
    @classmethod
    def _is_in_order(cls, stages: tuple[CropStage, ...]) -> tuple[CropStage, ...]:
        for earlier, later in itertools.pairwise(stages):
            if later.at <= earlier.at:
                raise ValueError("each stage's `at` must be larger than the one before")
        return stages

    @model_validator(mode="after")
    def _task_fits_method(self) -> "Config":
        names_a_method = self.method.name != "model"
        if self.task == "train" and (self.checkpoint or names_a_method):
            raise ValueError("checkpoint= and method= are for scoring: add task=evaluate")
        # In the methods table, the other methods' jobs share a command line with the model's.
        if self.checkpoint and names_a_method and self.table != "methods":
            raise ValueError(f"give either checkpoint= or method={self.method.name}, not both")
        if self.task == "evaluate" and not names_a_method and not self.checkpoint:
            raise ValueError("task=evaluate needs checkpoint=PATH, or a method such as method=blend")
        return self
