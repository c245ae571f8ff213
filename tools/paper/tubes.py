"""Five measured images, deconvolved: python -m tools.paper.tubes FOLDER docs/tubes.png

FOLDER holds tubes-5mm.nii to tubes-9mm.nii, which docs/stages.md describes. The command prints
how far the profile across each pair falls between the tubes, and how far apart their centres are.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage, signal

from mpirecon.data.image import Image
from mpirecon.figures import drawing
from mpirecon.figures.panels import contact_sheet, tile
from mpirecon.io.images import open_image
from tools.paper.common import run_tool, write_small_png

SEPARATIONS = range(5, 10)  # mm, as the files' names state them
ACROSS, ALONG = np.arange(-16e-3, 16e-3, 1e-4), np.arange(-8e-3, 8e-3, 5e-4)  # m from the middle


def parting(image: Image) -> tuple[float, float]:
    """The profile's least value between the tubes over the lower one, and their distance in mm."""
    grid, plane = image.grid, image.frames.all()[0, :, :, 0]
    points, weights = grid.points()[:, :2], plane.clip(0).ravel().astype(float) ** 2
    across, along = np.linalg.eigh(np.cov(points.T, aweights=weights))[1].T
    places = (
        np.average(points, 0, weights) + ACROSS[:, None, None] * across + ALONG[:, None] * along
    )
    indices = np.moveaxis((places - grid.box[0, :2]) / grid.spacing[:2] - 0.5, 2, 0)
    profile = ndimage.map_coordinates(plane, indices, order=1).mean(axis=1)
    peaks, found = signal.find_peaks(profile, prominence=0)
    first, second = np.sort(peaks[np.argsort(found["prominences"])[-2:]])
    dip = first + int(profile[first:second].argmin())
    halves = [(slice(dip), first), (slice(dip, None), second)]
    centres = [
        np.average(ACROSS[x], weights=(profile[x] - profile[top] / 2).clip(0) + 1e-30)
        for x, top in halves
    ]
    return float(profile[dip] / profile[[first, second]].min()), 1e3 * float(np.ptp(centres))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    rows: tuple[list[drawing.Picture], ...] = ([], [])
    with TemporaryDirectory() as folder:
        for stated in SEPARATIONS:
            source, sharp = options.folder / f"tubes-{stated}mm.nii", Path(folder, "sharp.mdf")
            command = [
                sys.executable,
                "-m",
                "mpirecon",
                "deconvolve",
                str(source),
                "-o",
                str(sharp),
            ]
            if status := subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
                sys.exit(status)
            for row, path in zip(rows, (source, sharp), strict=True):
                with open_image(path) as image:
                    row.append(tile(image.frames.all()[0].clip(0), image.grid))
                    dip, distance = parting(image)
                print(
                    f"{stated} mm, {path.name}: falls to {dip:.0%}, centres {distance:.1f} mm apart"
                )
    columns, title = (
        [f"{stated} mm" for stated in SEPARATIONS],
        "Two tubes, measured by E. Mattingly",
    )
    write_small_png(
        options.picture, contact_sheet(rows, ["as given", "deconvolved"], columns, title)
    )


if __name__ == "__main__":
    run_tool(main)
