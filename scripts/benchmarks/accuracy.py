"""How often `compare` and the status are right, and `study` beside Procrustes analysis."""

import itertools
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from skimage import data

import conformal_reg as cr

from .measure import scorer

_TRIALS = 10


def _random_maps(random: np.random.Generator) -> dict[str, Callable]:
    """One map of each group, bending by 5 to 15% of the radius."""
    p, q, t = np.exp(2j * np.pi * random.uniform(size=3))
    b, s = 0.9 * np.exp(1j * random.uniform(-np.pi, np.pi)), random.uniform(0.7, 1)
    return {
        "similarity": lambda z: b * z,
        "affine": lambda z: b * (z + 0.12 * s * p * z.conj()),
        "mobius": lambda z: b * z / (1 - 0.25 * s * p * z),
        "conformal": lambda z: b * (z + 0.1 * s * (p * z**2 + q * z**3)),
        "diffeomorphic": lambda z: (
            b * (z + 0.07 * s * (q * np.sin(3 * (p * z).imag) + t * np.cos(2.5 * (p * z).real)))
        ),
    }


def compare() -> None:
    """Planted pairs: 20 landmarks with noise of 0.5% of the radius, and noisy images."""
    if not (score := scorer()):
        return
    right = {"landmarks": Counter[str](), "pixels": Counter[str]()}
    for trial in range(_TRIALS):
        random = np.random.default_rng(1000 + trial)
        for group, phi in _random_maps(random).items():
            z = np.sqrt(random.uniform(size=20)) * np.exp(2j * np.pi * random.uniform(size=20))
            marks = score.xy(z), score.xy(phi(z)) + 0.005 * random.normal(size=(20, 2))
            right["landmarks"][group] += (
                cr.compare(*(cr.Specimen(landmarks=m) for m in marks)).best == group
            )
            pair = score.plant(score.PLANTED_IMAGES[trial % 3], phi)
            right["pixels"][group] += cr.compare(pair.fixed, pair.moving).best == group
    for kind, counts in right.items():
        print(f"right, of {_TRIALS}, from {kind}: {dict(counts)}")


def _procrustes(records: list[cr.LandmarkRecord]) -> np.ndarray:
    """Full Procrustes residuals (S, 2P) from the mean shape."""
    z = np.array([record.points @ [1, 1j] for record in records])
    z -= z.mean(1, keepdims=True)
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    mean = np.linalg.svd(z, full_matrices=False)[2][0]
    aligned = z * (z.conj() @ mean)[:, None]
    return (aligned - aligned.mean(0)).view(float)


def collections() -> None:
    """Growth in rats, genus in apes, and the wings from their images."""
    if not (score := scorer()):
        return
    folder = score.SPECIMENS.parent / "landmarks"
    rats, apes = (
        cr.read_landmarks(folder / f"{name}.csv") for name in ("vilmann-rats", "ape-skulls")
    )
    age = [float(record.covariates["age_days"]) for record in rats]
    genus = np.array([record.covariates["group"][:-1] for record in apes])
    methods = {
        "ours": (cr.study(rats, distances=False).scores[:, 0], cr.study(apes).distances),
        "Procrustes": (np.linalg.svd(_procrustes(rats))[0][:, 0], cdist(*[_procrustes(apes)] * 2)),
    }
    for name, (first_mode, distances) in methods.items():
        np.fill_diagonal(distances, np.inf)
        same = (genus[distances.argmin(1)] == genus).mean()
        print(f"{name}: age {abs(spearmanr(first_mode, age)[0]):.3f}, same genus {same:.1%}")
    wings = cr.study(score.SPECIMENS / "drosophila-wings")
    print(f"wings: {wings}, median misfit {np.median(wings.misfits):.1%}")


def honesty() -> None:
    """Statuses on pairs that pairs.csv does not list: other leaves, and unlike things."""
    if not (score := scorer()):
        return
    folder, outcomes, errors = score.SPECIMENS / "grapevine-leaves", Counter[str](), []
    leaves = cr.read_landmarks(folder / "landmarks.csv")
    for i, offset in itertools.product(range(len(leaves)), (2, 6, 9)):
        fixed, moving = leaves[i], leaves[(i + offset) % len(leaves)]
        result = cr.register(folder / fixed.name, folder / moving.name)
        radius = np.linalg.norm(moving.points - moving.points.mean(0), axis=1).max()
        errors.append(
            100
            * np.linalg.norm(result.to_moving(fixed.points) - moving.points, axis=1).mean()
            / radius
        )
        outcomes[f"{'lost' if errors[-1] > score.LOST else 'found'} and {result.status}"] += 1
    print(f"other leaf pairs: median {np.median(errors):.1f}, {dict(outcomes)}")
    things = [max(path.glob("*.[jp][pn]g")) for path in sorted(score.SPECIMENS.iterdir())]
    things += [data.camera(), data.coins(), data.chelsea(), data.astronaut()]
    statuses = Counter(str(cr.register(a, b).status) for a, b in itertools.permutations(things, 2))
    print(f"unrelated pairs: {dict(statuses)}")
