"""What build and distance print, for one input or several."""

import os
from collections import Counter
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from pathlib import Path

import taichi_svo

from .console import Console, explain
from .results import describe_build, print_result, summary_of_build


def report_results(
    results: Generator["taichi_svo.BuildResult", None, None],
    sources: Sequence[Path],
    console: Console,
    as_json: bool,
    quiet: bool,
    are_merged: bool = False,
) -> None:
    if not are_merged and (len(sources) > 1 or os.path.isdir(sources[0])):
        with closing(results):
            raise SystemExit(report_batch(results, console, as_json, quiet))
    (result,) = results
    if result.error:
        raise result.error
    if result.status != "built":
        report_input(result, console, as_json, quiet)
        return
    if result.stale and not quiet:
        console.say(f"Built again, because {result.stale}.")
    print_result(*describe_build(result.facts, result.outputs, console), as_json, quiet)


def report_batch(
    results: Iterable["taichi_svo.BuildResult"], console: Console, as_json: bool, quiet: bool
) -> int:
    """Print a line for each input, and then the totals. Return the exit status."""
    counts, reasons = Counter({"built": 0}), Counter[str]()
    for result in results:
        report_input(result, console, as_json, quiet)
        counts[result.status] += 1
        reasons.update([result.stale] if result.stale else [])
    if not quiet:
        totals = ", ".join(f"{count:,} {status}" for status, count in counts.items())
        console.say(f"{totals}, in {console.seconds:.1f} s")
        for reason, count in reasons.items():
            console.say(f"{count:,} could not be skipped, because {reason}.")
    return int("failed" in counts)


def report_input(
    result: "taichi_svo.BuildResult", console: Console, as_json: bool, quiet: bool
) -> None:
    error = result.error and explain(result.error)[0].removeprefix("Error: ")
    facts = {"input": str(result.source), "status": result.status, "error": error, **result.facts}
    facts |= {"seconds": result.seconds, "outputs": list(map(str, result.outputs))}
    facts |= {"stale": result.stale} if result.stale else {}
    console.erase_bar()
    if result.error:
        console.report(result.error, about=str(result.source))
        print_result(facts, "", as_json, quiet=True)
    elif result.status == "built":
        print_result(facts, summary_of_build(facts), as_json, quiet)
    else:
        names = ", ".join(map(str, result.outputs))
        print_result(facts, f"{names}: there already", as_json, quiet)
