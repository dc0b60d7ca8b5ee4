"""Spectra in the formats of records, and records that speak of spectra."""

import pytest

from tests.loads.test_records import RAMP, block, peer, smc
from tmu_fem import read_samples

TABLE = "0.1,0.5\n0.2,0.9\n0.4,0.3\n"
PEER = peer(values=RAMP)


@pytest.mark.parametrize(
    ("content", "dt"),
    [
        (smc(title="6 FOURIER AMPLITUDE SPECTRUM", wide=True), None),
        (smc(title="5 Response spectrum"), 0.02),
        (smc(title="6 FAS"), None),
        (smc(title="0 UNKNOWN").replace("| 1.0 2.0", "| Fourier amplitude spectrum of a"), None),
        (PEER.replace("ACCELERATION", "RESPONSE SPECTRUM"), None),
        (PEER.replace("ACCELERATION", "Pseudo-acceleration"), None),
        ("period_s,psa_g\n" + TABLE, None),
        ("Period (sec),RSN-1 Horizontal-1 pSa (g)\n" + TABLE, None),
        ("Frequency,Amplitude\nHz,g s\n" + TABLE, None),
        ("# f [Hz] a\n" + TABLE.replace(",", " "), None),
        ("T (s),Sa (g)\n" + TABLE, None),
        ("Design spectrum, 5% damping\n" + TABLE, None),
        ("Fourier spectrum\n" + block(RAMP, 1, str), 0.1),
        ("Period,Sa\n" + TABLE, 0.1),
    ],
    ids=range(14),
)
def test_a_spectrum_is_refused(tmp_path, content, dt):
    (tmp_path / "f").write_text(content)
    with pytest.raises(ValueError, match="no record in time, but a spectrum"):
        read_samples(tmp_path / "f", dt=dt)


@pytest.mark.parametrize(
    ("content", "columns", "first"),
    [
        (smc(RAMP).replace("| 1.0 2.0", "| corners chosen from the Fourier spectrum"), None, 0.001),
        (PEER.replace("Nowhere", "Matched to the design spectrum"), None, 0.001),
        (PEER.replace("Dam", "Spectra Lab").replace("IN G", "TIME SERIES IN G"), None, 0.001),
        ("Spectrum analyser\ntime,a\n" + TABLE, None, 0.5),
        ("Frequency,100,Hz\n" + TABLE, None, 0.5),
        ("Frequency: 100 Hz\nT (s),a\n" + TABLE, None, 0.5),
        ("Period,Sa\n" + TABLE, (0, 1), 0.5),
    ],
    ids=range(7),
)
def test_a_record_may_speak_of_a_spectrum(tmp_path, content, columns, first):
    (tmp_path / "f").write_text(content)
    assert read_samples(tmp_path / "f", columns=columns).values[0] == first
