"""What build prints for several inputs."""

from collections import Counter
from collections.abc import Iterable

import taichi_svo

from .console import Console, explain
from .results import print_result, summary_of_build


def report_batch(
    results: Iterable["taichi_svo.BuildResult"], console: Console, as_json: bool, quiet: bool
) -> int:
    """A line for each input, and then the totals. Returns the exit status."""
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
