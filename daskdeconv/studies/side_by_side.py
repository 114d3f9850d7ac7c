"""Working on a few sections at once, so that the cluster has blocks of one while another is opened or learns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager

from daskdeconv.io.progress import showing_progress
from daskdeconv.runtime.cluster import POLL_SECONDS, Cluster
from daskdeconv.runtime.progress import Reporter
from daskdeconv.studies.sections import Section

_MOST_AT_ONCE = 16  # which bounds the memory
_THREADS_PER_SECTION = 8  # a small one has that many blocks


class _SectionReporter(Reporter):
    """Names its section in notes, and leaves the count of pixels to the study."""

    def __init__(self, study: Reporter, name: str) -> None:
        super().__init__(shown=False, redact=study.redact)
        self._study = study
        self._name = name
        self.pixels = 0

    def note(self, text: str) -> None:
        self._study.note(f"{self._name}: {text}")

    @contextmanager
    def counting(self, done: int, total: int) -> Iterator[None]:
        self.pixels = max(self.pixels, done)
        yield

    def advance(self, pixels: int, threads: int) -> None:
        self.pixels += pixels


def side_by_side(
    cluster: Cluster, sections: Sequence[Section], pixels: Mapping[str, int], work: Callable[[Section, Reporter], None]
) -> None:
    """Call `work` for each section, in threads. After an error, those at work go on, and no other begins."""
    waiting = list(reversed(sections))
    reporters: dict[str, _SectionReporter] = {}
    running: set[Future] = set()
    errors: list[BaseException] = []
    shown = 0

    def work_on(section: Section) -> None:
        with section.named_in_errors(), showing_progress(False):
            work(section, reporters[section.name])
        reporters[section.name].pixels = pixels[section.name]

    total = sum(pixels[section.name] for section in sections)
    with ThreadPoolExecutor(_MOST_AT_ONCE) as pool, cluster.reporter.counting(0, total):
        try:
            while running or (waiting and not errors):
                room = min(2 + cluster.threads() // _THREADS_PER_SECTION, _MOST_AT_ONCE)
                while waiting and not errors and len(running) < room:
                    section = waiting.pop()
                    reporters[section.name] = _SectionReporter(cluster.reporter, section.name)
                    running.add(pool.submit(work_on, section))
                ended, running = wait(running, POLL_SECONDS, FIRST_COMPLETED)
                errors += filter(None, (future.exception() for future in ended))
                done = sum(min(reporter.pixels, pixels[name]) for name, reporter in reporters.items())
                cluster.reporter.advance(done - shown, cluster.threads())
                shown = done
        except BaseException:
            cluster.stopped.set()
            raise
        if errors:
            raise errors[0]
