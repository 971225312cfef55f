"""Layers, and good manners in other people's programs."""

import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch
from problems import MAPS, landmark_pair, planted
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import conformal_reg as cr
from conformal_reg.geometry.action import Lagrangian
from conformal_reg.geometry.lbfgs import minimise
from conformal_reg.geometry.whitening import action_and_gradients

END = [0.1j, 0.9 + 0.2j, 0.1 - 0.1j]
PAIR = planted(lambda z: 0.95 * z + 0.05j * z**2 + 0.02, (48, 64))
MODULES = {
    "path": lambda: cr.GeodesicPath(END, free_end=True),
    "objective": lambda: cr.RegistrationObjective(PAIR.fixed, PAIR.moving),
}


class Watch(TorchDispatchMode):
    """Records the dtypes made, and the operations that would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.dtypes, self.waits = set(), 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        self.dtypes |= {
            leaf.dtype for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)
        }
        self.waits += any(
            word in str(function)
            for word in (
                "_local_scalar",
                "aten.item",
                "nonzero.",
                "is_nonzero",
                "equal",
                "check_errors",
            )
        ) and "count" not in str(function)
        return result


def perturbed(name):
    module = MODULES[name]()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.normal_(0, 0.01, generator=torch.Generator().manual_seed(0))
    return module


@pytest.mark.parametrize("size", [0.1, 10, 1e30])
def test_the_layer_cannot_fold(size, device):
    x = (
        (size * torch.randn(200, 24, generator=torch.Generator().manual_seed(0)))
        .to(device)
        .requires_grad_()
    )
    c = cr.EmbeddingLayer(12)(x)
    assert ((torch.arange(12, device=device) * c.abs())[:, 2:].sum(1) < c[:, 1].abs()).all()
    assert cr.ConformalMap(c).is_embedding().all()
    c.abs().sum().backward()
    assert x.grad.isfinite().all()


def test_the_layer_learns_from_zero():
    x = torch.zeros(8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(cr.EmbeddingLayer(4), x)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: torch.view_as_real(cr.EmbeddingLayer(4)(x)).flatten(), x
    )
    assert torch.linalg.matrix_rank(jacobian) == 8


@pytest.mark.parametrize("free_pose", [True, False])
def test_a_user_can_drive_the_objective(free_pose):
    objective = cr.RegistrationObjective(
        PAIR.fixed, PAIR.moving, sigma=0.002, n_terms=3, free_pose=free_pose
    )
    optimiser = torch.optim.Adam(objective.parameters(), 0.004)
    for _ in range(150):
        optimiser.zero_grad()
        objective().backward()
        optimiser.step()
    assert (objective.coefficients - torch.tensor([0.02, 0.95, 0.05j])).abs().max() < 0.004
    assert (objective.path[-1, 1].real.item() == 1) is free_pose


@pytest.mark.parametrize("name", MODULES)
def test_modules_copy_save_and_convert(name):
    module, stream = perturbed(name), io.BytesIO()
    torch.save(module.state_dict(), stream)
    loaded = MODULES[name]()
    loaded.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    for other in (loaded, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert other() == module()
    single = copy.deepcopy(module).to(torch.float32)
    assert (single().dtype, single.path.dtype) == (torch.float32, torch.complex64)
    torch.testing.assert_close(single.double().path, module.path, atol=1e-6, rtol=0)


def solve_everything(device):
    end = torch.tensor(END, device=device)
    g = cr.solve_geodesic(end)
    images = [torch.tensor(image.astype("float32"), device=device) for image in PAIR[:2]]
    marks = [
        cr.Specimen(landmarks=torch.tensor(p.tolist(), device=device))
        for p in landmark_pair(MAPS["mobius"])
    ]
    results = [cr.register(*images), cr.register(*images, "diffeomorphic"), cr.register(*marks)]
    shot = cr.shoot(g.velocity)
    assert all(result.status == "converged" for result in (g, shot, *results))
    moved = results[0].to_fixed(marks[0].landmarks / 10)
    return [
        g.path,
        shot.path,
        cr.GeodesicPath(end).solve().path,
        cr.geodesic_distance(end, [0, 1]),
        results[0].warped,
        moved,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_solvers_work_in_any_mode(mode):
    expected = solve_everything("cpu")
    with mode():
        torch.testing.assert_close(
            solve_everything("cpu"), expected, atol=0, rtol=0, equal_nan=True
        )


def test_results_can_join_a_graph():
    result = cr.register(PAIR.fixed, PAIR.moving)
    points, image = (
        torch.ones(3, 2, requires_grad=True),
        torch.tensor(PAIR.moving, requires_grad=True),
    )
    weight = torch.ones((), requires_grad=True)
    total = (
        result.to_moving(points).sum()
        + result.pull(image).sum()
        + (weight * result.geodesic.path).abs().sum()
    )
    assert all(
        gradient.abs().sum() > 0 for gradient in torch.autograd.grad(total, (points, image, weight))
    )


@pytest.mark.slow
def test_single_precision_makes_no_doubles(device):
    with Watch() as watch:
        results = solve_everything(device)
    torch.testing.assert_close(results, solve_everything(device), equal_nan=True, atol=1e-3, rtol=0)
    assert torch.complex64 in watch.dtypes
    assert not watch.dtypes & {torch.float64, torch.complex128}
    assert {result.device.type for result in results} == {device.type}


@pytest.mark.slow
def test_nothing_is_made_on_the_default_device():
    """With meta as the default, a tensor made without its input's device would raise."""
    expected = solve_everything("cpu")
    with torch.device("meta"):
        found = solve_everything("cpu")
    torch.testing.assert_close(found, expected, equal_nan=True)


def test_one_wait_for_each_evaluation():
    waits = []
    for evaluations in (5, 10):
        with Watch() as watch, pytest.warns(cr.ConformalWarning):
            cr.solve_geodesic([[0, 0.5]] * 3, alpha=0.1, max_evaluations=evaluations)
        waits.append(watch.waits)
    assert waits[1] - waits[0] == 5


def transformer(x, images):
    c = cr.EmbeddingLayer(4)(x)
    return cr.warp(images, c).square().mean() + cr.discrete_action(c).sum()


def test_tensor_paths_run_on_the_meta_device():
    x, images = torch.zeros(2, 8, device="meta"), torch.zeros(2, 3, 5, 7, device="meta")
    c = cr.EmbeddingLayer(4)(x)

    def objective(flat):
        v = torch.view_as_complex(flat.view(2, 3, 4, 2))
        action, gradient, _ = action_and_gradients(Lagrangian(c, 1.0), c, v, c)
        return action, torch.view_as_real(gradient).flatten(1)

    outputs = [
        transformer(x, images),
        cr.GeodesicPath(c)(),
        cr.RegistrationObjective(images, images)(),
    ]
    outputs += minimise(objective, x.repeat(1, 3), tolerance=1e-5, max_evaluations=4)
    assert all(output.is_meta for output in outputs)


@pytest.mark.slow
def test_layers_under_autocast_and_compile():
    x = (0.1 * torch.randn(2, 8, generator=torch.Generator().manual_seed(0))).requires_grad_()
    images = torch.tensor(PAIR.fixed).float().expand(2, 1, -1, -1)
    expected = transformer(x, images)
    with torch.autocast("cpu"):
        assert transformer(x, images) == expected
        assert (
            cr.warp(images.bfloat16(), cr.EmbeddingLayer(4)(x.bfloat16())).dtype == torch.bfloat16
        )
    compiled = torch.compile(transformer, backend="aot_eager", fullgraph=True)(x, images)
    torch.testing.assert_close(compiled, expected)
    torch.testing.assert_close(torch.autograd.grad(compiled, x), torch.autograd.grad(expected, x))
    objective = perturbed("objective")
    torch.testing.assert_close(
        torch.compile(objective, backend="aot_eager", fullgraph=True)(), objective()
    )


@pytest.mark.slow
def test_no_global_state_changes(tmp_path):
    program = """
import random, sys, matplotlib, numpy, torch
def state():
    return (torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist(), random.getstate(),
        torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
        matplotlib.get_backend(auto_select=False), "matplotlib.pyplot" in sys.modules)
before = state()
import conformal_reg as cr
from conformal_reg.plots.figures import registration_figure
image = numpy.random.default_rng(0).uniform(size=(32, 32))
registration_figure(cr.register(image, image))
cr.study([numpy.array([(0, 0), (1, 0), (0, t)]) for t in (1, 1.1, 1.2)])
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_velocity_first_read_in_inference_mode_can_join_a_graph():
    geodesic, factor = (
        cr.solve_geodesic([0, 1, 0.2], n_terms=11),
        torch.ones((), requires_grad=True),
    )
    with torch.inference_mode():
        velocity = geodesic.velocity
    (factor * geodesic.velocity).real.sum().backward()
    assert factor.grad.item() == pytest.approx(float(velocity.real.sum()))
