"""The cost of gradients: a whole day backward against forward, and the layers beside cvxpylayers.

Times are process CPU time on one thread. Peak memory is that of the whole process, so the day comes first.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch
from speed_runs import peak_bytes
from torch import Tensor, nn

from torchvolt.control.layers import OracleLayer, SelectorLayer
from torchvolt.grid.feeder import Feeder, triangle_norm
from torchvolt.grid.sce import sce56
from torchvolt.grid.synthetic import synthetic_day
from torchvolt.grid.trace import Trace
from torchvolt.io.traces import load_trace
from torchvolt.studies.experiment import Experiment
from torchvolt.studies.recording import Record
from torchvolt.studies.scenario import prepare
from torchvolt.studies.sensitivity import Study

BACKENDS = "native", "cvxpylayers"
ORACLE_SAMPLES, HISTORY, SMALL = 16, 20, 12


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def whole_day(feeder: Feeder, trace: Trace, guesses: int, steps: int | None) -> None:
    study = Study(feeder, trace, Experiment(steps=steps), guesses)
    inputs = [study.input(name) for name in study.names("all")]
    with torch.inference_mode():
        plain, (_, outcome) = timed(lambda: study.run({}))
    print(f"chase on {trace.source}, {study.scenario.trace.steps} steps, {guesses} guesses, every input")
    print(f"  model updates           {outcome.findings['model_updates']}")
    print(f"  ordinary run            {plain:6.1f} s, peak {peak_bytes() / 1e9:.2f} GB")
    shifts = {x.name: x.value.new_zeros(guesses, *x.value.shape[1:], requires_grad=True) for x in inputs}
    forward, (losses, _) = timed(lambda: study.run(shifts))
    print(f"  forward with its graph  {forward:6.1f} s")
    backward, _ = timed(losses.sum().backward)
    print(f"  backward                {backward:6.1f} s, peak {peak_bytes() / 1e9:.2f} GB")
    print(f"  backward / forward with its graph: {backward / forward:.1f}")
    print(f"  backward / ordinary run: {backward / plain:.1f}")
    print(f"  both passes / ordinary run: {(forward + backward) / plain:.1f}")
    print(f"  largest gradient by β: {shifts['oracle.beta'].grad.abs().max():.3g}")


def compare(title: str, build: Callable[[str], nn.Module], answer: str, *inputs: Tensor) -> None:
    """Time a forward and a backward pass per problem, after one call that lets a back end compile."""
    print(title)
    gradients, totals = [], []
    for backend in BACKENDS:
        layer, leaves = build(backend), [tensor.clone().requires_grad_() for tensor in inputs]
        layer(*leaves)
        # Each member gets another problem, so that no warm start is exact.
        leaves = [leaf.detach().roll(1, 0).requires_grad_() for leaf in leaves]
        forward, solution = timed(lambda layer=layer, leaves=leaves: layer(*leaves))
        backward, _ = timed(getattr(solution, answer).square().sum().backward)
        gradients.append(torch.cat([leaf.grad.flatten() for leaf in leaves]))
        totals.append(forward + backward)
        each = 1e3 / len(solution.status)
        print(
            f"  {backend:<12} forward {each * forward:8.2f} ms, backward {each * backward:8.2f} ms a problem"
        )
    difference = (gradients[0] - gradients[1]).norm() / gradients[0].norm()
    print(f"  native is {totals[1] / totals[0]:.0f} times faster; the gradients differ by {difference:.1e}")


def layers(feeder: Feeder, trace: Trace, selector_buses: int) -> None:
    scenario = prepare(feeder, trace, Experiment(start=trace.steps // 3, steps=HISTORY), 2)
    with torch.no_grad():
        arrays = scenario.run("chase", Record(runs=2)).arrays
    v, q, guesses = (feeder.base_kv * arrays["v_pu"]) ** 2, arrays["q_mvar"], scenario.briefing.x_initial
    samples = slice(-ORACLE_SAMPLES, None)
    compare(
        f"OracleLayer, {feeder.n} buses, batch {ORACLE_SAMPLES}",
        lambda backend: OracleLayer(feeder, backend=backend),
        "u",
        *(arrays["x_hat_final"][:1], v[0, samples], q[0, samples]),
    )
    # SEL on the first buses alone, with the effect of the other buses' actions taken out of the voltages.
    n, x = selector_buses, feeder.X
    v, q, x = (v - q[..., n:] @ x[n:])[..., :n], q[..., :n], x[:n, :n]
    eta = 1.1 * float((v - q @ x).diff(dim=1).abs().max())
    compare(
        f"SelectorLayer, {n} buses, {HISTORY} observations, batch 2",
        lambda backend: SelectorLayer(x, triangle_norm(x), eta=eta, backend=backend),
        "x_hat",
        *(guesses[:, :n, :n], v, q),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", help="a trace for the SCE feeder; by default the synthetic day")
    parser.add_argument("--guesses", type=int, default=1)
    parser.add_argument("--steps", type=int)
    parser.add_argument("--selector-buses", type=int, default=SMALL, help="cvxpylayers is slow beyond 20")
    parser.add_argument("--only", choices=["day", "layers"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    grid = sce56()
    day = load_trace(options.trace, grid) if options.trace else synthetic_day(grid)
    if options.only != "layers":
        whole_day(grid, day, options.guesses, options.steps)
    if options.only != "day":
        layers(grid, day, options.selector_buses)
