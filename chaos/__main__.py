"""`python -m chaos`, from the repository's root. Exits 1 if a check fails."""

import argparse
import json
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import monotonic

from chaos import config
from chaos.rig.environment import Environment, HostedEnvironment, running_environment
from chaos.rig.processes import Stuck
from chaos.scenarios import apps, failover, faults, redis_loss
from chaos.simulation import Simulation

SHOWN = 5
_SWITCHES = {
    "short": "a small run, of about a minute",
    "keyless": "no Stripe key, so that webhooks' payloads are applied",
    "without-deduplication": "break the workers, to see the checks fail",
    "lose-redis": "lose all of Redis's data, in place of the other faults",
    "failover": "fail both servers over to replicas and fill Redis, in place of the other faults",
    "apps": "kill apps that hold units, and have one answer from memory, in place of the other faults",
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m chaos", description="Runs tallyd under faults.")
    parser.add_argument("--seed", type=int, default=1)
    for name, text in _SWITCHES.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    parser.add_argument("--out", type=Path, default="build/chaos", help="for figures and logs")
    args = parser.parse_args()
    if args.lose_redis + args.failover + args.apps > 1:
        parser.error("choose one of --lose-redis, --failover and --apps")
    if args.keyless and (args.lose_redis or args.failover):
        parser.error("this run needs a key: without one, lost webhooks stay lost")
    return args


def _run(args: argparse.Namespace, folder: Path) -> tuple[dict[str, object], dict[str, list[str]]]:
    if args.lose_redis:
        run, size = redis_loss.run, config.SHORT_REDIS_LOSS if args.short else config.REDIS_LOSS
    elif args.apps:
        run, size = apps.run, config.SHORT_APPS if args.short else config.APPS
    elif args.failover:
        run, size = failover.run, config.SHORT_FAILOVER if args.short else config.FAILOVER
    else:
        run, size = faults.run, config.SHORT if args.short else config.FULL
    sim = None
    try:
        with (
            running_environment(
                folder,
                size.limit_seconds,
                keyless=args.keyless,
                deduplicate=not args.without_deduplication,
                kind=HostedEnvironment if args.failover else Environment,
            ) as env,
            ThreadPoolExecutor(10) as pool,
        ):
            try:
                sim = Simulation(env, size, pool, args.seed)
                return run(sim), sim.checker.failures
            finally:
                env.deadline.end()
    except Stuck as reason:
        return {}, {**(sim.checker.failures if sim else {}), "the run": [str(reason)]}


def main() -> int:
    args, began = _arguments(), monotonic()
    switches = [name for name in _SWITCHES if getattr(args, name.replace("-", "_"))]
    folder = args.out.absolute() / "-".join([f"seed-{args.seed}", *switches])
    folder.mkdir(parents=True, exist_ok=True)
    for old in (*folder.glob("*.log"), folder / "figures.json"):
        old.unlink(missing_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        figures, failures = _run(args, folder)
    except KeyboardInterrupt:
        return 130
    figures |= {"seconds": round(monotonic() - began), "cores": os.cpu_count()}
    saved = {"seed": args.seed, "switches": switches, **figures, "failures": failures}
    (folder / "figures.json").write_text(json.dumps(saved, indent=2) + "\n")
    for name, value in figures.items():
        print(f"{name.replace('_', ' ')}: {json.dumps(value)}")
    for check, found in failures.items():
        print(f"FAILED {check}, {len(found)} time(s):", *found[:SHOWN], sep="\n  ")
    print(f"{'Failed' if failures else 'Passed'}. Figures and logs are in {folder}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
