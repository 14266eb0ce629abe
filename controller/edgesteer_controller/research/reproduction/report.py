"""Run the experiments, and write one page with a CSV file for each."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from plotly.offline import get_plotlyjs

from edgesteer_common.reporting.report_page import Block, Download, Heading, Paragraph, Table, write_page
from edgesteer_common.reporting.tables import write_csv
from edgesteer_controller.research.reproduction.conditions import budgets, matches
from edgesteer_controller.research.reproduction.lab import FULL, Lab, Mode
from edgesteer_controller.research.reproduction.over_time import over_time
from edgesteer_controller.research.reproduction.scaling import scaling
from edgesteer_controller.research.reproduction.schemes import schemes
from edgesteer_controller.research.reproduction.section import ClaimCheck, Section
from edgesteer_controller.research.simulation.output import progress_bar

EXPERIMENTS: dict[str, Callable[[Lab], Section]] = {
    "schemes": schemes,
    "scaling": scaling,
    "time": over_time,
    "matches": matches,
    "budgets": budgets,
}
_FINDING_HEADER = ("The paper's claim", "Here", "Evidence")
_PAPER = (
    '"Spatiotemporal Non-Uniformity-Aware Online Task Scheduling in Collaborative Edge Computing for Industrial '
    'Internet of Things", by Yang Li, Xing Zhang, Yukun Sun, Wenbo Wang and Bo Lei (arXiv 2505.02597)'
)


def run_experiments(mode: Mode, names: list[str], processes: int) -> Iterator[tuple[str, Section]]:
    with _workers(processes) as executor, progress_bar() as progress:
        lab = Lab(mode, executor, progress)
        for name in names:
            yield name, EXPERIMENTS[name](lab)


def write_report(folder: Path, mode: Mode, sections: Mapping[str, Section]) -> Path:
    """Write the page and the CSV files, and return the page's path."""
    blocks: list[Block] = [
        Paragraph(
            f"The simulations of {_PAPER}, run by edgesteer in {mode.name} mode with seed {mode.seed}. They use the "
            "paper's table of parameters and the shared delay model. Each verdict is computed from this run. "
            "The paper's testbed needs real traffic: the command edgesteer experiment runs that."
        )
    ]
    if mode.slots < FULL.slots:
        note = (
            f"The paper ran {FULL.slots} slots. In {mode.slots}, a backlog has less time to be repaid, so a smaller V"
        )
        blocks.append(Paragraph(f"{note} is needed to hold the budget.", warning=True))
    if not mode.drl:
        blocks.append(Paragraph("DRL is left out. It needs: pip install 'edgesteer[learn]'", warning=True))
    for name, section in sections.items():
        write_csv(folder / f"{name}.csv", section.header, section.rows)
        findings = Table(_FINDING_HEADER, [verdict(finding) for finding in section.findings])
        blocks += [Heading(section.title), Paragraph(section.text), *section.figures, findings, Download(f"{name}.csv")]
    findings_rows = [[name, *verdict(finding)] for name, section in sections.items() for finding in section.findings]
    write_csv(folder / "findings.csv", ("experiment", "claim", "verdict", "evidence"), findings_rows)
    write_page(folder / "report.html", "The paper's evaluation, reproduced", blocks, get_plotlyjs())
    return folder / "report.html"


def verdict(finding: ClaimCheck) -> tuple[str, str, str]:
    return finding.claim, "holds" if finding.holds else "does not hold", finding.evidence


@contextmanager
def _workers(processes: int) -> Iterator[Executor]:
    """A pool that stops at once when its user does, as on Ctrl-C."""
    others = set(multiprocessing.active_children())
    spawn = multiprocessing.get_context("spawn")
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    executor = ThreadPoolExecutor(1) if processes == 1 else ProcessPoolExecutor(processes, spawn, _follow_parent)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()


def _follow_parent() -> None:
    """In a worker: leave Ctrl-C to the parent, and end when it ends, however it does."""

    def wait_and_exit() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_and_exit, daemon=True).start()
