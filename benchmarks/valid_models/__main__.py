"""Run `verify.check` on 50 seeded valid models of each family, and print every failure."""

import argparse
import importlib

import jax

from qjax import verify

FAMILIES = ("bcmp", "loss", "polling", "control")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.valid_models", description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    alarms = 0
    for family in options.families or FAMILIES:
        # Only the power series runs for long enough to repay optimizing.
        jax.config.update("jax_disable_most_optimizations", family != "polling")
        models = importlib.import_module(f"benchmarks.valid_models.{family}").models(options.seed)
        reports = [(description, verify.check(model)) for description, model in models]
        for description, report in reports:
            for outcome in (each for each in report.outcomes if each.verdict == "failed"):
                print(f"{description}: {outcome.id} failed. {outcome.notes[0]}")
        passed = sum(report.ok for _, report in reports)
        checked = [len(report.outcomes) for _, report in reports]
        print(
            f"{family}: {passed} of {len(reports)} models pass, "
            f"with {min(checked)} to {max(checked)} claims each.",
            flush=True,
        )
        alarms += len(reports) - passed
    raise SystemExit(bool(alarms))


if __name__ == "__main__":
    main()
