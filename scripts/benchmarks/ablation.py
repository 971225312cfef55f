"""What each part of matching is worth: every listed pair, with one part at a time switched off."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from unittest import mock

import numpy as np
import torch

import conformal_reg as cr
from conformal_reg.imaging import descriptors
from conformal_reg.matching import check, image_pair, pose, refine, subjects
from conformal_reg.segmentation import locate

from . import sets


def _nothing(*arguments: object) -> list:
    return []


# Each switch is a name in a module or class, and what takes its place.
SWITCHES = {
    "nothing": None,
    "both networks": (descriptors.Backbone, "pretrained", False),
    "attention": (locate, "attend", lambda rois, device: [None]),
    "likeness of subjects": (subjects, "_TEMPERATURE", math.inf),
    "passing over what is unchanged": (subjects, "_is_unchanged", lambda *arguments: False),
    "silhouettes": (locate, "find_silhouettes", _nothing),
    "votes": (image_pair, "SOURCES", image_pair.SOURCES[1:]),
    "stretching and bending": (pose, "_STIFFNESS", 1e6),
    "template starts": (image_pair, "SOURCES", image_pair.SOURCES[::2]),
    "silhouette starts": (image_pair, "SOURCES", image_pair.SOURCES[:2]),
    "ResNet": (descriptors, "RESNET", None),
    "mirror's handicap": (refine, "MIRROR_ADVANTAGE", 1),
    "resemblance in the check": (check, "ONE_KIND", 1e-9),
    "ties": (check, "TIE", math.inf),
    "scenes": (image_pair, "_scenes", lambda *arguments: None),
    "parts of scenes": (image_pair, "from_parts", _nothing),
    "rigs": (image_pair, "is_rig", lambda match, marks: False),
}


def ablation(names: tuple[str, ...] = tuple(SWITCHES)) -> None:
    """Print the diffeomorphic group's figures for each switch, and the sets that it moves by 3%."""
    folders = [*sets.folders("photographs"), *sets.folders("specimens")]
    listed = {folder.name: sets.pairs(folder) for folder in folders} | {"thompson": sets.drawings()}
    pairs = [one for found in listed.values() for one in found]
    labels = np.repeat(list(listed), [len(found) for found in listed.values()])
    medians: dict[str, float] = {}
    for name in names:
        # Fresh workers, so that nothing that is cached outlives a switch.
        with ProcessPoolExecutor(None, get_context("spawn"), _switch_off, (name,)) as workers:
            errors, believed = np.array(list(workers.map(_registered, pairs))).T
        lost, believed = errors > sets.LOST, believed > 0
        now = {label: float(np.median(errors[labels == label])) for label in listed}
        medians = medians or now
        moved = {label: now[label] / medians[label] - 1 for label in listed}
        print(
            f"without {name} ({len(pairs)}): median {np.median(errors):.2f}, lost {lost.sum()}, "
            f"silent {(lost & believed).sum()}, false alarms {(~lost & ~believed).sum()};",
            *(f"{label} {change:+.0%}" for label, change in moved.items() if abs(change) > 0.03),
            flush=True,
        )


def _switch_off(name: str) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", cr.ConformalWarning)
    if switch := SWITCHES[name]:
        mock.patch.object(*switch).start()


def _registered(one: sets.Pair) -> tuple[float, bool]:
    result = cr.register(one.fixed, one.moving, "diffeomorphic")
    return one.error(result.to_moving(one.points)), result.status == "converged"
