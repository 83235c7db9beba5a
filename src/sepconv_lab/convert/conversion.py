"""One conversion, stage by stage."""

import contextlib
import dataclasses
import functools
import logging
import sys
from collections.abc import Callable, Iterator
from fractions import Fraction
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

from sepconv_lab.convert import paths
from sepconv_lab.convert.background import BLACK, composite
from sepconv_lab.convert.interpolate.engine import Engine, Summary
from sepconv_lab.convert.interpolate.pairs import Made, Slot, as_it_is, retime, sources
from sepconv_lab.convert.options import Options
from sepconv_lab.convert.paths import Inputs, Output
from sepconv_lab.convert.read import inventory
from sepconv_lab.convert.read.footage import Footage
from sepconv_lab.convert.read.images import open_animation, open_images
from sepconv_lab.convert.read.video import open_video_footage
from sepconv_lab.convert.threads import read_ahead, write_behind
from sepconv_lab.convert.timeline import Timed
from sepconv_lab.convert.timing.scan import Scan, find_scan
from sepconv_lab.convert.timing.selection import Choices, Chooser
from sepconv_lab.convert.work_directory import Progress, WorkDirectory, work_directory
from sepconv_lab.convert.write import frame_writer, losses
from sepconv_lab.convert.write.captions import can_hold_captions
from sepconv_lab.convert.write.encoding import CONTAINERS, choose_encoding, playback_hint
from sepconv_lab.convert.write.frame_writer import FrameWriter
from sepconv_lab.convert.write.video_writer import (
    GIF_RATE,
    KEYFRAME_SECONDS,
    PartedVideoWriter,
    VideoSettings,
    VideoWriter,
)
from sepconv_lab.media import colour, images
from sepconv_lab.media.picture import Picture
from sepconv_lab.utils import storage
from sepconv_lab.utils.errors import InputError
from sepconv_lab.utils.progress import progress

# A part that was cut off is encoded again, so it is no more than a slow encoder does in half a minute.
_MOST_PART_PIXELS = 150 * 1920 * 1080
_FASTEST = {".gif": Fraction(GIF_RATE), ".webp": Fraction(90)}  # Browsers slow down shorter delays.
_OWN_FRAME_FORMATS = (".exr", ".dpx", ".tga")

logger = logging.getLogger(__name__)


def open_footage(inputs: Inputs, options: Options, stack: contextlib.ExitStack) -> Footage:
    if inputs.kind == "images":
        return open_images(inputs.paths, options.input_fps, options.excerpt, options.fill_gaps, inputs.is_pair)
    if options.fill_gaps:
        raise InputError("--fill-gaps is for numbered images")
    (path,), pipe = inputs.paths, None
    if inputs.kind == "animation":
        return open_animation(path, options.excerpt)
    if inputs.kind == "pipe":
        pipe = (
            _standard_stream(sys.stdin)
            if str(path) in (paths.PIPE, "/dev/stdin")
            else stack.enter_context(path.open("rb"))
        )
    return open_video_footage(path, options.excerpt, options.allow_truncated, pipe, stack)


def _as_scanned(options: Options, footage: Footage) -> Options:
    """With the flags that the file's own marks ask for, unless the user has said."""
    if options.deinterlace is not None or (scan := find_scan(footage)) == Scan.WHOLE:
        return options
    deinterlace = scan in (Scan.FIELDS, Scan.FILM_IN_FIELDS)
    is_film = scan in (Scan.FILM_IN_FIELDS, Scan.UNEVEN_FILM)
    action = "film on video, whose pulldown is undone" if is_film else "interlaced, so each field becomes a frame"
    logger.info("The input is %s (--no-deinterlace leaves it as it is)", action)
    return dataclasses.replace(options, deinterlace=deinterlace, dedup=options.dedup or is_film)


def _standard_stream(stream: Any) -> BinaryIO:
    if stream.isatty():
        raise InputError("a video cannot come from or go to a terminal: join a pipe to it, or name a file")
    return stream.buffer


class Conversion:
    def __init__(self, inputs: Inputs, output: Output, options: Options, stack: contextlib.ExitStack) -> None:
        """Everything that can be refused before a model is loaded."""
        self.inputs, self.output, self.stack = inputs, output, stack
        self.footage = footage = open_footage(inputs, options, stack)
        may_be_fields = options.deinterlace is not False
        self.options = options = _as_scanned(options, footage)
        self.retiming = options.retiming(
            footage.rate, _FASTEST.get(output.suffix) if output.kind != "pattern" else None
        )
        self.rate = self.retiming.output_rate(footage.rate)
        if self.rate < options.retiming(footage.rate).output_rate(footage.rate):
            logger.warning("viewers slow down a faster %s, so it has %s frames a second", output.suffix, self.rate)
        self.video, self.frame_suffix, background = None, ".png", options.background
        if output.kind in ("folder", "pattern"):
            self.frame_suffix = output.suffix or _own_frame_format(footage)
            if background is None and not images.holds_alpha(self.frame_suffix):
                background = BLACK
                if footage.has_transparency:
                    logger.warning(
                        "%s has no transparency, so frames are laid on black: choose a --background", self.frame_suffix
                    )
        elif output.suffix in CONTAINERS:
            self.video = self._video_settings()
            background = background or (None if self.video.encoding.has_alpha else BLACK)
        elif options.codec or options.encoder_options or options.pixel_format or not 0 <= (options.quality or 0) <= 100:
            raise InputError(f"{output.suffix} has one codec, which takes only a --quality from 0 to 100")
        if _exceeds_white(footage.first) and (
            output.kind not in ("folder", "pattern") or self.frame_suffix not in (".exr", ".tif", ".tiff")
        ):
            logger.warning("values above 1 are clipped, since only EXR and TIFF frames can hold them")
        choices = Choices(
            background,
            deinterlace=bool(options.deinterlace),
            dedup=options.dedup,
            loop=options.loop,
            holds_pauses=not options.fill_gaps,
            may_be_fields=may_be_fields,
        )
        self.chooser = Chooser(footage, choices)

    def _video_settings(self) -> VideoSettings:
        options, footage, kind = self.options, self.footage, CONTAINERS[self.output.suffix]
        first = colour.to_video_frame(
            composite(footage.first, options.background) if options.background else footage.first
        )
        is_plain_pipe = self.output.kind == "pipe" and kind == "matroska" and options.quality is None
        codec = options.codec or ("ffv1" if is_plain_pipe else None)  # The next program will compress it.
        encoding = choose_encoding(
            footage, first, kind, codec, options.quality, options.encoder_options, options.pixel_format
        )
        if self.output.kind == "animation" and encoding.encoder != kind:
            raise InputError(f"{self.output.path} cannot hold {encoding.encoder} video")
        return VideoSettings(str(self.output.path), kind, encoding, self.rate, self.retiming.stretch, options.sound)

    def run(self, engine: Engine, overwrite: bool, show_progress: bool) -> Summary:
        footage, output = self.footage, self.output
        if output.kind == "pipe":
            assert self.video is not None
            is_standard = str(output.path) in (paths.PIPE, "/dev/stdout")
            pipe = _standard_stream(sys.stdout) if is_standard else self.stack.enter_context(output.path.open("wb"))
            recorded: Any = losses.Recorded(pipe)
            self._make(engine, VideoWriter(recorded, footage, self.video, self.stack), None, show_progress)
            pipe.flush()
            self._account(losses.of_video(output.path, recorded.head))
        else:
            with work_directory(
                output.path.resolve() if output.kind == "folder" else output.path, self._identity(engine)
            ) as work:
                made = self._make_on(work, engine, show_progress)
                paths.check_output(output, self.inputs.paths, overwrite)  # Something may have appeared meanwhile.
                sample = min(made.iterdir()) if made.is_dir() else made
                self._account(losses.of_video(made) if output.kind == "video" else inventory.of_image(sample))
                paths.deliver(made, output)
        playback = (
            playback_hint(self.video.encoding, self.video.kind) if self.video and output.kind == "video" else None
        )
        for hint in filter(None, (*self.chooser.hints(), playback)):
            logger.info("Hint: %s", hint)
        engine.summary.damaged_places = len(footage.damage.seconds)
        return engine.summary

    def _account(self, made: inventory.Inventory) -> None:
        if source := self.footage.video_source:
            with source.open() as clock:
                given = inventory.of_container(clock.container, clock.video.index, source.kept_streams)
            given.side_data |= source.frame_side_data
        else:
            given = inventory.of_image(self.inputs.paths[0])
        encoding = self.video.encoding if self.video else None
        if (
            not encoding
            or encoding.pixel_format != colour.to_video_frame(self.footage.first).format.name
            or "420" not in encoding.pixel_format
        ):
            given.chroma_location = None  # It is that of the source's own samples, and only 4:2:0 has a choice.
        if encoding and can_hold_captions(encoding.codec):
            made.side_data.add("A53_CC")  # They may start later than the frames that are read back.
        losses.warn_of_losses(given, made, self.output.path)

    def _identity(self, engine: Engine) -> dict[str, Any]:
        """None stands for what cannot be known again: a pipe's content, or a function."""
        stamps = None
        if self.inputs.kind != "pipe":
            stamps = storage.digest(
                [(str(path.resolve()), (stat := path.stat()).st_size, stat.st_mtime_ns) for path in self.inputs.paths]
            )
        versions = [metadata.version(name) for name in ("av", "pillow")] + [
            storage.file_digest(*sorted(Path(__file__).parent.rglob("*.py")))
        ]
        return {
            "input": stamps,
            "model": engine.fingerprint(),
            "setting": repr((self.options, self.output.suffix, engine.settings)),
            "version": versions,
        }

    def _make_on(self, work: WorkDirectory, engine: Engine, show_progress: bool) -> Path:
        """The finished file or folder, still in the work directory."""
        whole, saved = work.folder / f"whole{self.output.suffix}", work.progress.writer
        if self.output.kind == "video":
            assert self.video is not None
            with contextlib.ExitStack() as stack:
                if work.can_continue:
                    self._make(
                        engine, PartedVideoWriter(whole, self.footage, self.video, stack, saved), work, show_progress
                    )
                else:
                    self._make(engine, VideoWriter(whole, self.footage, self.video, stack), None, show_progress)
            return whole
        frames = FrameWriter(work.folder / "frames", self.frame_suffix, self.footage, self.rate, saved)
        frame_writer.warn_of_dropped_tracks(self.footage, self.output.suffix or "a folder of frames")
        self._make(engine, frames, work, show_progress)
        if self.output.kind != "animation":
            return frames.folder
        if self.video:
            frame_writer.join_by_ffmpeg(frames, whole, self.video)
        else:
            frame_writer.join_by_pillow(frames, whole, images.ALL_FORMATS[self.output.suffix], self.options.quality)
        return whole

    def _make(self, engine: Engine, writer: Any, work: WorkDirectory | None, show_progress: bool) -> None:
        done, (width, height) = work.progress if work else Progress(), colour.size_of(self.footage.first)
        since, summary = Fraction(done.time), engine.summary
        summary.source_frames, summary.output_frames, summary.cuts = done.source_frames, done.output_frames, done.cuts
        part_frames = max(1, min(round(KEYFRAME_SECONDS * self.rate), _MOST_PART_PIXELS // (width * height)))

        def to_do(jobs: Iterator[tuple[Slot, Callable[[], Made]]]) -> Iterator[Callable[[], tuple[Slot, Made]]]:
            for slot, job in jobs:
                if slot.time >= since or not done.output_frames:
                    kept = work.kept(slot.time) if work else None
                    yield functools.partial(_done, slot, job if kept is None else functools.partial(as_it_is, kept))

        def write_one(result: tuple[Slot, Made]) -> None:
            slot, native = result[0], result[1].native()
            if work and summary.output_frames == work.progress.output_frames + part_frames:
                work.save(Progress(str(slot.time), summary.output_frames, *slot.before, writer.end_part()))
            if work and result[1].is_new:
                work.keep(slot.time, native)
            writer.write(Timed(native, slot.time, slot.duration))
            summary.output_frames += 1

        source_time = since / self.retiming.stretch
        with (
            read_ahead(sources(self.chooser.steps(source_time, self.rate * self.retiming.stretch))) as steps,
            write_behind(write_one) as write,
            engine.running(
                to_do(retime(engine, steps, self.retiming, self.footage.first_time, source_time)), width, height
            ) as results,
        ):
            total = self.retiming.output_count(self.footage.count, self.footage.duration)
            shown = {"total": total, "initial": done.output_frames, "disable": not show_progress}
            for result in progress(results, unit="frame", smoothing=0.02, **shown):
                write(result)
        writer.finish()


def _done(slot: Slot, job: Callable[[], Made]) -> tuple[Slot, Made]:
    return slot, job()


def _exceeds_white(first: colour.Native) -> bool:
    return isinstance(first, Picture) and bool(first.pixels.max() > first.white)


def _own_frame_format(footage: Footage) -> str:
    """PNG, unless the frames come in a format whose users want it back, or that holds more."""
    is_float = isinstance(footage.first, Picture) and footage.first.pixels.dtype.kind == "f"
    return footage.suffix if footage.suffix in _OWN_FRAME_FORMATS else ".tif" if is_float else ".png"
