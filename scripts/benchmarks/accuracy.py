"""How often `compare` and the status are right, and `study` beside Procrustes analysis."""

import itertools
from collections import Counter
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from skimage import data

import conformal_reg as cr

from . import sets
from .planted import plant

_TRIALS = {"landmarks": 20, "pixels": 3}


def _random_maps(random: np.random.Generator) -> dict[str, Callable]:
    """One map of each group, bending by 5 to 15% of the radius."""
    p, q, t = np.exp(2j * np.pi * random.uniform(size=3))
    b, s = 0.9 * np.exp(1j * random.uniform(-np.pi, np.pi)), random.uniform(0.7, 1)
    stretch = 0.12 * s * np.sign(t.real)
    shear = p if abs(p.imag) > 0.5 else 1j * p  # or it would be nearly a stretch

    def conformal(z: np.ndarray) -> np.ndarray:
        return b * (z + 0.1 * s * (p * z**2 + q * z**3))

    return {
        "similarity": lambda z: b * z,
        "stretch": lambda z: b * (z + stretch * z.conj()),
        "affine": lambda z: b * (z + 0.12 * s * shear * z.conj()),
        "mobius": lambda z: b * z / (1 - 0.25 * s * p * z),
        "separable": lambda z: (
            b
            * (
                z
                + 0.12
                * s
                * (p.real * z.real**2 + p.imag * z.real**3 + 1j * np.sign(q.real) * z.imag**2)
            )
        ),
        "conformal": conformal,
        "orthogonal": lambda z: conformal(z + stretch * z.conj()),
        "diffeomorphic": lambda z: (
            b * (z + 0.07 * s * (q * np.sin(3 * (p * z).imag) + t * np.cos(2.5 * (p * z).real)))
        ),
    }


def compare() -> None:
    """Planted pairs: 20 landmarks with noise of 0.5% of the radius, and noisy images."""
    right = {"landmarks": Counter[str](), "pixels": Counter[str]()}
    for trial in range(_TRIALS["landmarks"]):
        random = np.random.default_rng(1000 + trial)
        for group, phi in _random_maps(random).items():
            z = np.sqrt(random.uniform(size=20)) * np.exp(2j * np.pi * random.uniform(size=20))
            own, other = (np.c_[w.real, w.imag] for w in (z, phi(z)))
            marks = own, other + 0.005 * random.normal(size=(20, 2))
            pairs = {"landmarks": [cr.Specimen(landmarks=m) for m in marks]}
            if trial < _TRIALS["pixels"]:
                pairs["pixels"] = plant(trial % 3, phi)[:2]
            for kind, pair in pairs.items():
                right[kind][group] += cr.compare(*pair, groups="all").best == group
    for kind, counts in right.items():
        print(f"right, of {_TRIALS[kind]}, from {kind}: {dict(counts)}")


def thompson() -> None:
    """Each group's left-out error on his fish, from their landmarks."""
    for pair in sets.pairs(sets.find("specimens/thompson")):
        found = cr.compare(
            *(cr.Specimen(landmarks=p) for p in (pair.points, pair.truth)), groups="all"
        )
        print(
            pair.fixed.name,
            found.best,
            {name: round(error, 1) for name, error in found.scores.items()},
        )


def collections() -> None:
    """Growth in rats, genus in apes, and the wings from their images."""
    folder = sets.find("landmarks")
    rats, apes = (
        cr.read_landmarks(folder / f"{name}.csv") for name in ("vilmann-rats", "ape-skulls")
    )
    age = [float(record.covariates["age_days"]) for record in rats]
    genus = np.array([record.covariates["group"][:-1] for record in apes])
    growing, related = cr.study(rats, distances=False), cr.study(apes)
    own, other = (s.procrustes.reshape(len(s.names), -1) for s in (growing, related))
    methods = {
        "ours": (growing.scores[:, 0], related.distances),
        "Procrustes": (np.linalg.svd(own - own.mean(0))[0][:, 0], cdist(other, other)),
    }
    print(growing.regress("log(age_days)"), growing.shares)
    for name, (first_mode, distances) in methods.items():
        np.fill_diagonal(distances, np.inf)
        same = (genus[distances.argmin(1)] == genus).mean()
        print(f"{name}: age {abs(spearmanr(first_mode, age)[0]):.3f}, same genus {same:.1%}")
    wings = cr.study(sets.find("specimens/drosophila-wings"))
    print(f"wings: {wings}, median misfit {np.median(wings.misfits):.1%}")


def species() -> None:
    """How often a Passiflora leaf's nearest from another plant is of its own species."""
    leaves = sets.find("landmarks/passiflora-leaves.csv")
    for region in ("disc", "specimen"):
        study = cr.study(leaves, region=region, distances=False)
        kind, plant = (np.array(study.covariates[key]) for key in ("species", "plant"))
        for name, x in ((region, study.scores), ("Procrustes", study.procrustes)):
            apart = cdist(*[x.reshape(len(x), -1)] * 2) + 1e9 * (plant[:, None] == plant)
            print(f"{name}: {(kind[apart.argmin(1)] == kind).mean():.1%}")
        print(f"held {study.held.mean():.1%}, left out {len(study.failures)}, {study.shares}")


def transfer() -> None:
    """From each set's first three images to the others."""
    tidy = [sets.find(f"specimens/{name}") for name in ("drosophila-wings", "grapevine-leaves")]
    for folder in tidy + sets.folders("photographs"):
        marks = sets.landmarks(folder)
        known = [cr.Specimen(folder / name, marks[name]) for name in list(marks)[:3]]
        others = [folder / name for name in list(marks)[3:]]
        found = cr.transfer(known, others, allow_mirror=folder.name == "cichlids")
        truth = np.array(list(marks.values())[3:])
        gaps = np.linalg.norm(found.points - truth, axis=2)
        radii = np.linalg.norm(truth - truth.mean(1, keepdims=True), axis=2).max(1)
        errors = np.nan_to_num(100 * gaps.mean(1) / radii, nan=np.inf)
        print(
            f"{folder.name} ({len(others)}): {np.median(errors):.2f}, expected "
            f"{100 * found.expected_error:.2f}; no points {len(found.failures)}, wrong "
            f"{(errors[np.isfinite(errors)] > sets.LOST).sum()}, through a neighbour "
            f"{len(found.through)}, with a part in doubt {len(found.doubted)}; error over "
            f"uncertainty {np.nanmedian(gaps / found.uncertainties):.1f}",
            flush=True,
        )


def honesty() -> None:
    """Statuses on pairs that pairs.csv does not list: other leaves, and unlike things."""
    folder, outcomes, errors = sets.find("specimens/grapevine-leaves"), Counter[str](), []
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
        outcomes[f"{'lost' if errors[-1] > sets.LOST else 'found'} and {result.status}"] += 1
    print(f"other leaf pairs: median {np.median(errors):.1f}, {dict(outcomes)}")
    things = [max(path.glob("*.[jp][pn]g")) for path in sets.folders("specimens")]
    things += [data.camera(), data.coins(), data.chelsea(), data.astronaut()]
    statuses = Counter(str(cr.register(a, b).status) for a, b in itertools.permutations(things, 2))
    print(f"unrelated pairs: {dict(statuses)}")
