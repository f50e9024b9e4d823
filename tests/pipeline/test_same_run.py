"""No source depends on how its catalogue is split, and no result comes from files of different runs."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import vstack
from small_survey import make_model, make_table, run

import blendz_gmm as gmmz
from blendz_gmm.atomic import claimed
from blendz_gmm.catalogue.sampling import hashed, least_hashed
from blendz_gmm.inference.reducer import BothHypotheses
from blendz_gmm.pipeline.inputs import rough_pass, select_inputs
from blendz_gmm.results.posterior_partial import PartialPosterior

REDUCE = "reduce --draws 64 --workers 1"


def blended_table(n_rows, seed=0):
    table, other = make_table(n_rows, seed), make_table(n_rows, seed + 100)
    table["n"] = 1 + (np.arange(n_rows) % 4 == 0)
    for band in "gri":
        table[f"flux_{band}"] += (table["n"] - 1) * other[f"flux_{band}"]
    table["chance"] = 0.25
    return table


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(rough_pass, "_TO_FIT", 70)
    monkeypatch.setattr(select_inputs, "_SAMPLE_ROWS", 70)
    make_model(Path("model.hdf5"))
    table = blended_table(200)
    table.write("survey.fits")
    return table


def by_id(*names):
    table = vstack([gmmz.load_table(name) for name in names], metadata_conflicts="silent")
    return dict(table[np.argsort(table["id"])])


def interrupt(line, monkeypatch):
    original, calls = PartialPosterior.record, []

    def fail_late(*arguments):
        original(*arguments)
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PartialPosterior, "record", fail_late)
        run(line, 1)


@pytest.mark.parametrize(
    ("seed", "prior"),
    list(
        enumerate(
            ["", "--blend-prior 0.2", "--blend-prior-column chance", "--labels survey.fits --label-column n"]
        )
    ),
)
def test_any_split_gives_the_same_table(survey, monkeypatch, seed, prior):
    rng = np.random.default_rng(seed)
    run(f"{REDUCE} survey.fits {prior} -o whole.fits")
    shuffled, edges = survey[rng.permutation(200)], [0, *sorted(rng.choice(np.arange(1, 200), 2, False)), 200]
    files = [f"part{k}.{suffix}" for k, suffix in enumerate(rng.permutation(["fits", "parquet", "ecsv"]))]
    for name, start, stop in zip(files, edges, edges[1:], strict=False):
        shuffled[start:stop].write(name)

    count = rng.integers(2, 4)
    for index in range(1, count + 1):
        own = "--calibration shard1.fits" if index == count else prior
        line = f"{REDUCE} {' '.join(files)} {own} --shard {index}/{count} -o shard{index}.fits"
        line += f" --chunk-size {rng.integers(5, 25)}"
        if index == 1:
            interrupt(line, monkeypatch)
        run(f"{line} --resume --workers {1 + (index == 1 and seed == 0)}")
    run(f"merge {' '.join(f'shard{index + 1}.fits' for index in rng.permutation(count))} -o merged.fits")
    np.testing.assert_equal(by_id("merged.fits"), by_id("whole.fits"))

    for k, name in enumerate(files):
        run(f"{REDUCE} {name} --calibration whole.fits -o tile{k}.fits")
    np.testing.assert_equal(by_id(*(f"tile{k}.fits" for k in range(3))), by_id("whole.fits"))
    if "labels" not in prior:  # the control: with priors of its own, a tile differs
        run(f"{REDUCE} {files[0]} {prior} -o alone.fits")
        assert not np.array_equal(by_id("alone.fits")["p_blend"], by_id("tile0.fits")["p_blend"])


def test_select_chooses_its_sample_by_id_too(survey):
    tables = [
        gmmz.select(
            *(gmmz.infer(rows, "model.hdf5", constituents=n, keep_samples=0, draws=64) for n in (1, 2))
        )
        for rows in (survey, survey[::-1])
    ]
    np.testing.assert_array_equal(tables[0]["p_blend"], tables[1]["p_blend"][::-1])


def test_the_least_hashes_are_found_in_any_chunks_and_ignore_padding():
    ids = np.random.default_rng(0).permutation(5000)
    rows, keys = least_hashed(((part, ids[part]) for part in np.array_split(np.arange(5000), 13)), 300)
    np.testing.assert_array_equal(rows, np.argsort(hashed(ids))[:300])
    assert len(set(keys)) == 300 and abs(ids[rows].mean() - 2500) < 200
    np.testing.assert_array_equal(hashed(ids.astype("S4")), hashed(ids.astype("S9")))
    assert len(set(hashed(ids.astype("S4")))) == 5000


def test_changing_any_setting_that_affects_the_numbers_is_refused(survey, monkeypatch):
    make_model(Path("other.hdf5"), (0.4, 0.4, 0.2))
    for name, prior in (("low", 0.1), ("high", 0.4)):
        run(f"{REDUCE} survey.fits --blend-prior {prior} -o {name}.fits")
    survey[:180].write("labels.fits")
    labels = "--label-column n --labels"
    changes = [
        *(("", change) for change in ("--model other.hdf5", "--seed 1", "--draws 128", "--search-width 5")),
        *(("", change) for change in ("--z-max 2", "--grid-points 41", "--error-floor 0.1", "--bands g,r")),
        *(("", change) for change in ("--selection-band g", "--physical-pairs 0.1", "--flux-unit 1.1nJy")),
        *(
            ("", change)
            for change in ("--threshold 2", "--ignore-depth", "--carry field", "--id-column none")
        ),
        *(
            ("", change)
            for change in ("--blend-prior 0.3", "--blend-prior-column chance", f"{labels} survey.fits")
        ),
        ("--correlation", "--correlation --r0 4"),
        ("--calibration low.fits", "--calibration high.fits"),
        (f"{labels} survey.fits", f"{labels} labels.fits"),
        (f"{labels} survey.fits", f"{labels} survey.fits --bright-labels"),
    ]
    line, done = f"{REDUCE} survey.fits --chunk-size 20", None
    for first, second in changes:
        if first != done:
            run(f"{line} {first} --shard 1/2 -o one.fits --overwrite")
            interrupt(f"{line} {first} -o stopped.fits --overwrite", monkeypatch)
            done = first
        run(f"{line} {second} --shard 2/2 -o two.fits --overwrite")
        assert "different runs" in run("merge one.fits two.fits", 1), second
        assert "differs from it" in run(f"{line} {second} --shard 1/2 -o one.fits --resume", 1), second
        assert "Cannot resume" in run(f"{line} {second} -o stopped.fits --resume", 1), second
    run(f"{line} {first} --shard 2/2 -o two.fits --overwrite")
    run("merge one.fits two.fits")


def test_a_calibration_brings_its_selection_band_and_refuses_another():
    run(f"{REDUCE} survey.fits --selection-band g -o priors.fits")
    run(f"{REDUCE} survey.fits --calibration priors.fits")
    np.testing.assert_equal(by_id("redshifts.fits"), by_id("priors.fits"))
    assert "selection_band (g, then i)" in run(
        f"{REDUCE} survey.fits --calibration priors.fits --selection-band i -o x.fits", 1
    )
    for options, status in (("", 1), ("--calibration priors.fits", 0)):
        for kind in ("", "--blended"):
            run(f"infer survey.fits --workers 1 --keep-samples 0 --overwrite {kind} {options}")
        assert ("selection_band" in run("select --calibration priors.fits", status)) == bool(status)
    np.testing.assert_allclose(by_id("evidence.fits")["p_blend"], by_id("priors.fits")["p_blend"], atol=0.06)


def test_a_fraction_from_few_sources_is_warned_of(survey, monkeypatch):
    survey[:20].write("tile.fits")
    assert "poorly measured" in run(f"{REDUCE} tile.fits")
    assert "poorly measured" not in run(f"{REDUCE} tile.fits --calibration redshifts.fits -o x.fits")
    monkeypatch.setattr(rough_pass, "_TO_FIT", 200)
    assert "poorly measured" not in run(f"{REDUCE} survey.fits -o y.fits")


def test_no_source_gets_its_rough_pass_twice(monkeypatch):
    seen, original = [], BothHypotheses.results

    def counted(self, photometry, ids, flags, *, rough=False):
        seen.extend(ids)
        return original(self, photometry, ids, flags, rough=rough)

    monkeypatch.setattr(BothHypotheses, "results", counted)
    run(f"{REDUCE} survey.fits")
    assert len(seen) == len(set(seen)) == 200


def test_two_runs_cannot_share_a_pz():
    with claimed(Path("pz.hdf5")):
        assert "Another gmmz run is writing pz.hdf5" in run(f"{REDUCE} survey.fits --pz pz.hdf5", 1)
    run(f"{REDUCE} survey.fits --pz pz.hdf5")
    run(f"{REDUCE} survey.fits --seed 1 --pz pz.hdf5 -o other.fits --overwrite")
    assert "pz.hdf5 is complete, but this run differs" in run(
        f"{REDUCE} survey.fits --pz pz.hdf5 --resume", 1
    )
    assert not list(Path().glob("*.partial"))


def test_a_bad_prior_leaves_the_redshifts_of_one_galaxy(survey):
    survey["chance"][4] = np.nan
    with pytest.warns(gmmz.GmmzWarning, match="BAD_PRIOR"):
        row = gmmz.reduce(survey, "model.hdf5", blend_prior_column="chance")[4]
    assert np.isnan(row["p_blend"]) and row["flags"] & gmmz.Flag.BAD_PRIOR
    assert row["zmean"] == pytest.approx(gmmz.infer(survey, "model.hdf5")["zmean"][4], abs=0.01)


@pytest.mark.parametrize("command", [REDUCE, "infer --workers 1"])
def test_repeated_ids_and_a_missing_reference_band_are_warned_of(survey, command):
    printed = run(f"{command} survey.fits")
    assert "repeats ids" not in printed and "reference band" not in printed
    survey["id"][150], survey["flux_r"] = survey["id"][3], np.nan
    survey.write("odd.fits")
    printed = run(f"{command} odd.fits --overwrite")
    assert (
        f"repeats ids, such as {survey['id'][3]}, in 1 of" in printed
        and "the model's reference band" in printed
    )


@pytest.mark.parametrize("suffix", ["fits", "csv", "ecsv", "hdf5", "parquet"])
def test_a_carried_name_comes_back_or_is_refused_before_the_work(survey, monkeypatch, suffix):
    names = ["größe", "two\nlines", 'a"b', "x" * 80, "p_blend"]
    survey, refused = survey[:5], 0
    for name in names:
        survey[name] = 3
    for name in names:
        try:
            table = gmmz.reduce(
                survey, "model.hdf5", blend_prior=0.2, carry=[name], output=f"x.{suffix}", overwrite=True
            )
        except gmmz.GmmzError as error:
            assert "Cannot carry" in str(error) and not list(Path().glob("*.partial"))
            refused += 1
        else:
            assert list(table[name.replace("p_blend", "catalogue_p_blend")]) == [3] * 5
    assert refused < len(names) - 1 and (refused or suffix != "fits")


def test_a_survey_that_seems_all_blends_is_warned_of(survey):
    survey[survey["n"] == 2].write("pairs.fits")
    assert "which no survey has" in run(f"{REDUCE} pairs.fits")
    assert "which no survey has" not in run(f"{REDUCE} survey.fits --overwrite")
