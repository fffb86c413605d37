"""`solve` beside the model checker Storm, on three sizes of `RelayBattery-v0` and on `.drn` files.

    python benchmarks/storm.py

Run it on an idle machine, with stormpy installed. It exits with status 1 if a target is missed.
Each time is of a new process, without its imports: listing and solving, or building and checking.
"""

import dataclasses
import math
import statistics
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from timing import in_new_process, print_table, verdict

import relay_baselines
from relay_gym.systems import Battery

#: Each with the rounds that it is timed for.
SIZES = {Battery(): 5, Battery(relays=3): 5, Battery(relays=3, packets=5, cells=5): 1}
EXPORTED = [
    "RelayFixed-v0",
    "RelayFixedDelay-v0",
    "RelayBattery-v0",
    "RelayNoma-v0",
    "RelayAge-v0",
]
SPEEDUP, AGREEMENT = 3, 1e-6  # Storm's own accuracy

OURS = """
import time, relay_baselines.exact.models.table.model
from relay_gym.systems import Battery
start = time.perf_counter()
best = relay_baselines.solve({system!r})
print(time.perf_counter() - start, best.metrics.objective)
"""
STORM = """
import time, stormpy
start = time.perf_counter()
program = stormpy.parse_prism_program({file!r})
query, = stormpy.parse_properties("Rmax=? [LRA]", program)
model = stormpy.build_model(program, [query])
gains = stormpy.model_checking(model, query, only_initial_states=True)
print(time.perf_counter() - start, 2 * gains.get_value(model.initial_states[0]), model.nr_states)
"""
READ = """
import stormpy
model = stormpy.build_model_from_drn({file!r})
query, = stormpy.parse_properties({query!r})
print(stormpy.model_checking(model, query).get_value(model.initial_states[0]))
"""


def in_prism(system: Battery) -> Iterator[str]:
    """A slot is two steps: the links fall, and then the choice is played and clears them.

    Storm is offered only the links that can move a packet, which makes its model smaller.
    """
    relays = range(system.relays)
    actions = ["wait", *(f"{hop}{k}" for k in relays for hop in ("receive", "send"))]
    up = math.exp(-(2**system.rate - 1) / 10 ** (system.snr_db / 10))

    yield from ("mdp", "module clock", "seen: bool;", "[fade] !seen -> (seen'=true);")
    yield from (f"[{action}] seen -> (seen'=false);" for action in actions)
    yield "endmodule"
    for k in relays:
        for link, action in ((f"first{k}", f"receive{k}"), (f"second{k}", f"send{k}")):
            yield from (f"module link_{link}", f"{link}: bool;")
            yield f"[fade] true -> {up}: ({link}'=true) + 1 - {up}: ({link}'=false);"
            for each in actions:
                yield f"[{each}] {link if each == action else 'true'} -> ({link}'=false);"
            yield "endmodule"
        q, b, harvest = f"queue{k}", f"battery{k}", system.harvest
        yield from (
            f"module relay{k}",
            f"{q}: [0..{system.packets}];",
            f"{b}: [0..{system.cells}];",
        )
        yield f"[receive{k}] {q} < {system.packets} -> ({q}'={q} + 1);"
        yield f"[send{k}] {q} > 0 & {b} > 0 -> ({q}'={q} - 1) & ({b}'={b} - 1);"
        for each in (x for x in actions if x not in (f"receive{k}", f"send{k}")):
            charged = f"({b}'=min({b} + 1, {system.cells}))"
            yield f"[{each}] true -> {harvest}: {charged} + 1 - {harvest}: true;"
        yield "endmodule"
    yield from ("rewards", *(f"[send{k}] true: {system.rate};" for k in relays), "endrewards")


def row(system: Battery, rounds: int, file: Path) -> list[str]:
    file.write_text("\n".join(in_prism(system)))
    codes = OURS.format(system=system), STORM.format(file=str(file))
    in_new_process(codes[0])  # compiles the solver, once after an installation
    runs = zip(*([in_new_process(code) for code in codes] for _ in range(rounds)), strict=True)
    ours, storm = ([statistics.median(x) for x in zip(*each, strict=True)] for each in runs)
    ratio = f"{storm[0] / ours[0]:.1f}×"
    return [
        f"{system.relays} relays, {system.packets} packets, {system.cells} cells",
        f"{storm[2]:,.0f}",
        f"{ours[0]:.2f} s, {ours[-1]:,.0f} MB",
        f"{storm[0]:.2f} s, {storm[-1]:,.0f} MB",
        verdict(ratio, system.relays < 3 or storm[0] >= SPEEDUP * ours[0]),
        verdict(f"{ours[1]:.7f} / {storm[1]:.7f}", abs(storm[1] / ours[1] - 1) < AGREEMENT),
    ]


def exported_row(env_id: str, file: Path) -> list[str]:
    """Under limits, the file has the rewards less the priced costs."""
    best, mdp = relay_baselines.solve(env_id), relay_baselines.mdp(env_id)
    priced = sum(price * mdp.costs[name] for name, price in best.prices.items())
    dataclasses.replace(mdp, rewards=mdp.rewards - priced).save(file)
    goal = 'R{"reward"}max' if mdp.rewards.max() > 0 else 'R{"loss"}min'
    ours = best.metrics.objective
    storm = in_new_process(READ.format(file=str(file), query=f"{goal}=? [LRA]"))[0]
    return [f"`{env_id}`", verdict(f"{ours:.7f} / {storm:.7f}", abs(storm / ours - 1) < AGREEMENT)]


def main() -> None:
    header = ["size", "Storm's states", "`solve`", "Storm", "as fast", "optimum: ours / Storm's"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(*size, Path(folder, "battery.prism")) for size in SIZES.items())
        exported = (exported_row(each, Path(folder, "model.drn")) for each in EXPORTED)
        met = print_table(["exported", header[-1]], exported), print_table(header, rows)
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
