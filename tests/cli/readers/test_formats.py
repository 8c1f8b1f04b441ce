"""Formats that are not read, and tables that only resemble them."""

import bz2
import gzip

import numpy as np
import pytest

from tests.cli.samples import npy, values

TRIPS = '<trips>\n  <trip id="1" wait="1.5"/>\n  <trip id="2" wait="2.5"/>\n</trips>\n'
HDF5 = b"\x89HDF\r\n\x1a\n" + bytes(100)
REFUSED = {
    "XML": ('<?xml version="1.0"?>\n' + TRIPS, "pandas.read_xml"),
    "XML with no declaration": ("<!-- 2 trips -->\n" + TRIPS, "pandas.read_xml"),
    "XML in UTF-16": (TRIPS.encode("utf-16"), "pandas.read_xml"),
    "gzipped XML": (gzip.compress(TRIPS.encode()), "pandas.read_xml"),
    "HDF5": (HDF5, "h5py"),
    "HDF5 from MATLAB": (b"MATLAB 7.3 MAT-file".ljust(512) + HDF5, "h5py"),
    "NetCDF": (b"CDF\x01" + bytes(100), "xarray"),
    "bzip2": (bz2.compress(b"x\n1.5\n"), "Unpack"),
    "three axes": (npy(np.ones((4, 50, 2))), "array[:, :, 0].T"),
    "fields on two axes": (npy(np.ones((4, 50), [("x", "f8")])), "--wide"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_refusal_says_how_to_get_a_table(run, name):
    content, advice = REFUSED[name]
    assert advice in run(content)


@pytest.mark.parametrize("header", ["<E> <N>", "PAR1 PAR2", "CDF PDF"])
def test_a_header_is_not_taken_for_a_signature(read, header):
    assert values(read(f"{header}\n0.5 1.5\n0.25 2.5\n", header.split()[1])) == [[1.5, 2.5]]
