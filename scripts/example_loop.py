"""Register two images in a loop of your own, coarse to fine, with a term of your own."""

import torch
from skimage import data, filters, transform

import conformal_reg as cr


def main() -> None:
    picture = transform.resize(data.camera(), (96, 96))
    truth = torch.tensor([0.03, 0.68 + 0.05j, 0.06j, 0])
    moving = torch.tensor(picture, dtype=torch.float32)
    fixed = cr.warp(moving, truth)

    objective = cr.RegistrationObjective(fixed, moving, sigma=0.002, n_terms=4)
    optimiser = torch.optim.Adam(objective.parameters(), lr=0.01)
    for blur in (8, 4, 2, 0):
        for buffer, image in ((objective.fixed, fixed), (objective.moving, moving)):
            buffer.copy_(torch.from_numpy(filters.gaussian(image.numpy(), blur)))
        for _ in range(80):
            optimiser.zero_grad()
            # Our own term: the centre is known to have moved by 0.03.
            loss = objective() + 100 * (objective.coefficients[0] - 0.03).abs() ** 2
            loss.backward()
            optimiser.step()
        print(f"blur {blur}: action {objective.action():.4f}, mismatch {objective.mismatch():.2e}")
    print(f"largest coefficient error {(objective.coefficients - truth).abs().max():.5f}")


if __name__ == "__main__":
    main()
