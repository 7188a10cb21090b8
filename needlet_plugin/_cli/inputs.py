"""The options that say what to read, and reading it."""

import argparse
import math
from typing import Any

import numpy as np

from .._core.bank import NeedletBank
from .._core.field import NeedletField, field_from
from .._core.field_files import read_field
from .._io.beams import describe_beam
from .._io.maps import survey
from .._io.spectra import read_spectrum
from .._sphere.alm import gaussian_beam
from .._support.limits import MAX_LMAX
from .._support.types import Array
from .console import Console


def _amount(text: str) -> float:
    try:
        if 0 <= (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} must be a number, and not negative")


def add_field_arguments(parser: argparse.ArgumentParser, default_lmax: str) -> None:
    add = parser.add_argument_group("map and mask").add_argument
    add("map", help="a HEALPix FITS file: temperature, or I, Q, U")
    add("--unit", help="K, mK or uK in place of the file's own word; none converts nothing")
    add("--modes", type=str.upper, help="which of T, E, B to use (default: all in the file)")
    add("--mask", metavar="FILE", help="a HEALPix FITS mask: binary, apodised or weights")
    for prefix, role in (("--", "map"), ("--mask-", "mask")):
        pair = "; Q,U for polarisation" * (role == "map")
        add(f"{prefix}column", help=f"the {role}'s column, by name or number from 0{pair}")
        add(f"{prefix}hdu", help=f"the {role}'s HDU, by name or number")
        add(f"{prefix}ordering", help=f"RING or NESTED, if the {role}'s file does not say")
    add("--resample-mask", action="store_true", help="bring the mask to the map's NSIDE")
    add("--masked-on-input", action="store_true", help="the map is already multiplied by the mask")
    add(
        "--remove-dipole",
        action="store_true",
        help="subtract the monopole and dipole (analyze does)",
    )
    add("--purify-b", action="store_true", help="use pure B modes; needs an apodised mask")

    add = parser.add_argument_group("needlets").add_argument
    add("--B", "-B", type=float, default=2.0, help="the ratio of neighbouring scales (default: 2)")
    add("--lmax", type=int, help=f"the band limit (default: {default_lmax})")
    add("--merge-coarse", type=int, metavar="J", help="make the scales up to J one scale")
    add("--n-iter", type=int, default=3, help="iterations of the analysis (default: 3)")
    add("--float32", action="store_true", help="work in single precision")
    add("--threads", type=int, help="default: OMP_NUM_THREADS, or all the cores allowed")


def add_model_arguments(parser: argparse.ArgumentParser, cl_help: str) -> None:
    group = parser.add_argument_group("model")
    add, beam = group.add_argument, group.add_mutually_exclusive_group().add_argument
    beam("--fwhm", type=_amount, metavar="ARCMIN", help="a Gaussian beam")
    beam("--beam", metavar="FILE", help="a beam transfer function, as text or FITS")
    add("--beam-column", help="the beam's column, by name or number from 0")
    add("--pixwin", action="store_true", help="the map holds the HEALPix pixel window")
    add("--cl", metavar="FILE", help=cl_help)
    noise = group.add_mutually_exclusive_group().add_argument
    noise("--noise", metavar="FILE", help="an isotropic noise spectrum, with no beam")
    white = "white noise in temperature; sqrt(2) times more in polarisation"
    noise("--white-noise", type=_amount, metavar="UK_ARCMIN", help=white)
    for role in ("cl", "noise"):
        add(f"--{role}-columns", metavar="NAMES", help="the file's columns, such as ell,TT,-,EE")
        add(f"--{role}-kind", choices=["cl", "dl"], help="C_l, or D_l = l(l+1) C_l / 2 pi")
        add(f"--{role}-unit", metavar="UNIT", help="uK^2, mK^2, K^2, dimensionless or none")
        add(f"--{role}-lmin", type=int, metavar="L", help="the first l, if no column gives it")


class Inputs:
    """Reads what the options name, and says how it read each file."""

    def __init__(self, args: argparse.Namespace, console: Console, *, quick: bool = False) -> None:
        """With `quick`, lmax is by default 2 NSIDE."""
        self._args, self._console = args, console
        self.nside, held, stated_unit = survey(args.map, args.hdu)
        self.unit = stated_unit if args.unit is None else args.unit
        self._columns = args.column and args.column.split(",")
        if self._columns:
            held = {1: "T", 2: "EB"}.get(len(self._columns), "TEB")
        if args.modes is not None and not (args.modes and set(args.modes) <= set(held)):
            raise ValueError(
                f"--modes {args.modes} does not fit {args.map}, which gives {held}: choose among "
                "those letters, or name Q and U with --column Q,U"
            )
        self.modes = "".join(mode for mode in held if mode in (args.modes or held))
        default = 2 * self.nside if quick else 3 * self.nside - 1
        self.lmax = default if args.lmax is None else args.lmax
        self.bank = NeedletBank(self.lmax, args.B)
        if args.merge_coarse is not None:
            if args.merge_coarse not in self.bank.j:
                raise ValueError(f"--merge-coarse must be one of the scales {self.bank.j.tolist()}")
            self.bank = self.bank.merge_coarse(args.merge_coarse)
        if args.purify_b and not self.spins.count(2):
            raise ValueError("--purify-b needs Q and U: give an I, Q, U file, or drop it")

    @property
    def spins(self) -> list[int]:
        return sorted({0 if mode == "T" else 2 for mode in self.modes})

    def _beam(self, spin: int) -> Array | None:
        args = self._args
        if getattr(args, "fwhm", None) is not None:
            return gaussian_beam(math.radians(args.fwhm / 60), MAX_LMAX, spin)
        if getattr(args, "beam", None) is None:
            return None
        if args.beam.replace(".", "", 1).isdecimal():
            raise ValueError(f"--beam takes a file: for a Gaussian beam use --fwhm {args.beam}")
        beam, how = describe_beam(args.beam, args.beam_column, spin)
        self._console.read("polarisation beam" if spin else "beam", args.beam, how)
        return beam

    def field(self, spin: int, *, remove_dipole: bool = False) -> NeedletField:
        args = self._args
        passed = ["hdu", "ordering", "mask_column", "mask_hdu", "mask_ordering", "resample_mask"]
        files = read_field(
            args.map,
            args.mask,
            args.unit,
            column=self._columns and (self._columns[-2:] if spin else self._columns[0]),
            spin=spin,
            beam=self._beam(spin),
            pixwin=getattr(args, "pixwin", False),
            lmax=self.lmax,
            n_iter=args.n_iter,
            masked_on_input=args.masked_on_input,
            remove_dipole=(remove_dipole or args.remove_dipole) and not spin,
            purify_b=args.purify_b and bool(spin),
            dtype=np.float32 if args.float32 else np.float64,
            nthreads=args.threads,
            **{name: getattr(args, name) for name in passed},
        )
        self._console.read("polarisation" if spin else "map", args.map, files.how["map"])
        if "mask" in files.how:
            self._console.read("mask", args.mask, files.how["mask"])
        return field_from(files)

    def _spectra(self, role: str) -> dict[str, Array] | None:
        if (path := getattr(self._args, role)) is None:
            return None
        options = {
            k: getattr(self._args, f"{role}_{k}") for k in ("columns", "kind", "unit", "lmin")
        }
        try:
            spectra = read_spectrum(path, **options)
        except ValueError as error:
            raise ValueError(str(error).replace("--cl-", f"--{role}-")) from None
        self._console.read(role, path, spectra.description)
        return spectra

    def model(self) -> tuple[Any, Any]:
        """The sky's spectra and the noise's, or None. Modes that the sky's lack are dropped."""
        cl, noise = self._spectra("cl"), self._spectra("noise")
        if (level := self._args.white_noise) is not None:
            white = np.full(4 * self.nside + 1, math.radians(level / 60) ** 2)
            noise = {"TT": white, "EE": 2 * white, "BB": 2 * white}
        if noise is not None:
            noise = {"TE": np.zeros(4 * self.nside + 1), **noise}
        polarised = cl is None or {"EE", "BB"} <= set(cl)
        if self.modes == "TEB" and not (polarised or self._args.modes):
            self._console.show_warning(f"{self._args.cl} lacks EE or BB, so Q and U are not used")
            self.modes = "T"
        return cl, noise
