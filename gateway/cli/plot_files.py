"""The file that `--plot` names."""

from pathlib import Path
from typing import TYPE_CHECKING

from gateway.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = (".png", ".svg", ".pdf")


def check_plot_file(path: Path | None) -> None:
    if path and path.suffix.lower() not in KINDS:
        raise InputError(f"--plot: {path} must end in {', '.join(KINDS)}")


def save_plot(figure: "Figure", path: Path) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"--plot: {path} cannot be written: {error.strerror}") from error
