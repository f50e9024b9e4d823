"""The same galaxies in any format, unit, naming and column order give the same results."""

import h5py
import numpy as np
import pytest
from catalogue_makers import BANDS, WITH_UNITS, WRITERS, assert_same, galaxies, read, restyled, saved
from small_survey import BANDS as MODEL_BANDS
from small_survey import make_model, make_table, run

UNITS = {"nJy": 1.0, "uJy": 1e3, "Jy": 1e9, "erg / (Hz s cm2)": 1e32}
STYLES = [
    ("flux", "flux_{b}", "flux_err_{b}"),
    ("flux", "{B}_FLUX_AUTO", "{B}_FLUXERR_AUTO"),
    ("flux", "f_{b}", "e_{b}"),
    ("ivar", "FLUX_{B}", "FLUX_IVAR_{B}"),
    ("mag", "mag_{b}_lsst", "mag_err_{b}_lsst"),
    ("mag", "{b}mag", "e_{b}mag"),
]


def disguised(table, bands, folder, seed):
    """A file that holds `table` in a form drawn at random, and the options that it needs."""
    rng = np.random.default_rng(seed)
    form = list(WRITERS)[seed % len(WRITERS)]
    kind, value, error = STYLES[rng.integers(len(STYLES))]
    unit = str(rng.choice(list(UNITS)))
    size, options = UNITS[unit], {}
    if kind == "mag":
        unit = None
    elif form not in WITH_UNITS or rng.random() < 0.3:
        zero_point = round(rng.uniform(20, 32), 2)
        size, unit, options = 10 ** (0.4 * (31.4 - zero_point)), None, {"zero_point": zero_point}
    styled = restyled(table, value, error, size=size, unit=unit, kind=kind, bands=bands)
    return saved(styled[list(rng.permutation(styled.colnames))], folder, form), options


@pytest.mark.parametrize("seed", range(3 * len(WRITERS)))
def test_same_photometry(tmp_path, seed):
    table = galaxies(seed=seed)
    table["flux_g"][3] = np.nan
    path, options = disguised(table, BANDS, tmp_path, seed)
    sources = read(path, **options)
    table["flux_err_g"][3] = np.nan
    assert_same(sources, table)
    assert sources.ids.tolist() == table["id"].tolist()


def test_same_posteriors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = make_table(40)
    table = table[np.all([table[f"flux_{band}"] > 100 for band in MODEL_BANDS], axis=0)]
    make_model(tmp_path / "model.hdf5")

    def posteriors(path, options):
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
        results = []
        for mode in ("", "--blended"):
            output = tmp_path / "posterior.hdf5"
            run(f"infer {path} -o {output} --overwrite --workers 1 {mode} {flags}")
            with h5py.File(output) as file:
                results += [file["data/yvals"][:].ravel(), file["ancil/ln_evidence"][:]]
        return np.concatenate(results)

    expected = posteriors(saved(table, tmp_path), {})
    assert np.isfinite(expected).all()
    for seed in range(100, 100 + len(WRITERS), 3):
        np.testing.assert_allclose(
            posteriors(*disguised(table, MODEL_BANDS, tmp_path, seed)), expected, atol=1e-3
        )
    wrong = posteriors(saved(table, tmp_path, "csv"), {"zero_point": 31.3})
    assert np.abs(wrong - expected).max() > 0.1


def test_a_dc2_model_applies_to_rubin_with_no_options(tmp_path, catalogues, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(f"train {catalogues}/test_dc2_training_9816.hdf5 --method paper --components 4 --workers 1")
    for name, rows in (("test_dc2_validation_9816.hdf5", 20_449), ("rubin_dm_dc2_example.pq", 100)):
        printed = run(f"infer {catalogues}/{name} --overwrite --keep-samples 0 --workers 1 --draws 50")
        is_deeper = name.startswith("rubin")  # a fifth of its sources are fainter than i = 25.3
        assert printed.count("Warning") == printed.count("cut on the flag OUTSIDE_TRAINING") == is_deeper
        with h5py.File("single.hdf5") as file:
            assert 0.5 < np.median(file["ancil/zmean"][:]) < 1.3 and len(file["ancil/id"]) == rows
