import bz2
import gzip
import io
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from robustcvx import InputError, gnss
from robustcvx.gnss.orbits import orbit_state
from robustcvx.gnss.rinex.navigation import read_navigation
from robustcvx.gnss.rinex.observations import read_observations

sidereon = pytest.importorskip("sidereon")

from tests.gnss import receivers  # noqa: E402
from tests.gnss.receivers import BASE, START, WEEK, navigation, observe, rinex, truth  # noqa: E402

FOUR_EPOCHS = observe(range(4), rover=True)


def read(paths, **options):
    return gnss.read_rinex(*paths, **{"base_position": BASE, **options})


def errors(epochs, start=START):
    track = gnss.position(epochs, smoothed=True)
    return track.baseline - truth((track.week - WEEK) * 604800 + track.tow - start)


def assert_good(epochs, count=61):
    """The track is near the truth, and its shape is right to the noise of the phase."""
    off = errors(epochs)
    assert len(off) == count
    assert np.abs(off).max() < 0.25
    assert np.ptp(off, axis=0).max() < 0.03


def highest(records):
    seen = records[0][1]
    return min(seen, key=lambda name: seen[name][0])


def slips(epochs):
    return {k: epoch.slipped for k, epoch in enumerate(epochs) if epoch.slipped}


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, data in enumerate(members):
            archive.writestr(f"{number}.obs", data)
    return buffer.getvalue()


def test_orbits_match_sidereons(write):
    path = write()[2]
    states = [record.evaluate(START + 5000) for record in sidereon.load_rinex_nav(path).records]
    positions, clocks = orbit_state(read_navigation(path).orbits, np.arange(32), WEEK, START + 5000)
    assert positions == pytest.approx(np.array([s.position_m for s in states]), abs=1e-4)
    assert clocks == pytest.approx([state.clock_s for state in states], abs=1e-13)


@pytest.mark.parametrize("start", [START, 604798.0])
def test_exact_observations_give_the_truth_even_across_a_week(write, start):
    rover, base = (
        observe(range(5), rover=moving, start=start, clock=clock, noise=0)
        for moving, clock in ((True, 0.004), (False, -0.005))
    )
    epochs = read(write(rover, base, navigation(start)))
    assert np.abs(errors(epochs, start)).max() < 0.005
    assert (epochs[-1].week, epochs[-1].tow) == pytest.approx(
        divmod(WEEK * 604800 + start + 3.996, 604800)
    )


@pytest.mark.parametrize(
    "saved",
    [
        gzip.compress,
        bz2.compress,
        zipped,
        lambda data: pytest.importorskip("ncompress").compress(data),
        lambda data: sidereon.encode_crinex(data.decode()),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.rstrip(),
        lambda data: data + b"   \n",
    ],
)
@pytest.mark.parametrize("version", [2, 3])
def test_every_form_of_a_file_reads_alike(write, records, version, saved):
    rover, base = (part[:4] for part in records)
    expected = read(write(rover, base))
    epochs = read(write(saved(rinex(rover, version).encode()), base, version=version))
    assert np.array_equal([e.phase for e in epochs], [e.phase for e in expected])


def test_clean_files(write):
    epochs = read(write())
    assert_good(epochs)
    assert slips(epochs) == {}


def test_a_slower_base_is_interpolated(write, records):
    assert_good(read(write(base=records[1][::15])))


def test_a_slower_rover_sees_the_flags_of_base_epochs_in_between(write, records):
    rover, base = records
    name = highest(base)
    base[23][1][name][2] = 1
    epochs = read(write(rover[::5], base), detect_slips=False)
    assert_good(epochs, 13)
    assert slips(epochs) == {5: (name,)}


@pytest.mark.parametrize("step", [1, 15])
@pytest.mark.parametrize("receiver", [0, 1])
@pytest.mark.parametrize("first", [10, 40])
def test_an_unflagged_slip_in_either_receiver_is_harmless(write, records, receiver, step, first):
    name = highest(records[0])
    results = []
    for cycles in (1, 1000):
        for _, seen in records[receiver][first:]:
            seen[name][1] += cycles
        results.append(errors(read(write(records[0], records[1][::step]))))
    assert results[0] == pytest.approx(results[1], abs=1e-3)
    assert np.abs(results[0]).max() < 0.25


def test_a_millisecond_jump_of_the_phase_alone_is_repaired(write, records):
    for _, seen in records[0][30:]:
        for values in seen.values():
            values[1] += 1575420
    epochs = read(write(*records))
    assert_good(epochs)
    assert slips(epochs) == {}


def test_a_wild_code_value_is_flagged_and_spoils_nothing(write, records):
    name = highest(records[0])
    records[0][0][1][name][0] += 3e5
    records[0][30][1][name][0] -= 4e6
    epochs = read(write(*records))
    assert_good(epochs)
    assert slips(epochs) == {}
    assert gnss.position(epochs).flagged[30] == (name,)


def test_missing_values_and_repeated_epochs(write, records):
    rover, base = records
    name = highest(rover)
    rover[10][1][name][1], rover[20][1][name][0], rover[30][1][name][1] = None, None, 0.0
    epochs = read(write(rover[:40] + rover[35:], base))
    assert_good(epochs)
    arcs = gnss.position(epochs).ambiguities
    assert [first for satellite, first in arcs if satellite == name] == [0, 11, 31]


def test_epochs_without_a_base_or_satellites_are_skipped(write, records):
    rover, base = records
    rover[5] = (rover[5][0], {})
    with_gaps = read(write(rover, base[:59]))
    reasons = {skip.epoch: skip.reason for skip in gnss.position(with_gaps).skipped}
    far = "no base observations near this time"
    assert reasons == {5: "too few satellites (0)", 59: far, 60: far}
    assert np.abs(errors(with_gaps)).max() < 0.6


@pytest.mark.parametrize("which", range(3))
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("cut", ["header", "line", "digits", "gzip"])
def test_a_truncated_file_says_so(write, which, version, cut):
    paths = write(version=version)
    data = paths[which].read_bytes()
    shorter = {
        "header": data[:100],
        "line": b"".join(data.splitlines(keepends=True)[:-2]),
        "digits": data[:-3],
        "gzip": gzip.compress(data)[:-50],
    }
    paths[which].write_bytes(shorter[cut])
    message = f"{paths[which].name} is truncated"
    if cut in ("header", "gzip"):
        with pytest.raises(InputError, match=message):
            read(paths)
    else:
        with pytest.warns(gnss.RinexWarning, match=f"{message} or damaged: skipped 1 record"):
            off = errors(read(paths))
        assert len(off) >= 60 and np.abs(off).max() < 0.25


def test_files_that_do_not_overlap_say_so(write, records):
    with pytest.raises(InputError, match=r"do not overlap in time.*00:00:09.*00:00:30"):
        read(write(records[0][:10], records[1][30:]))


def test_missing_ephemerides_say_so(write, records):
    with pytest.raises(InputError, match=r"missing ephemerides.*2018-05-07.*2018-05-08"):
        read(write(navigation=navigation(START + 86400)))
    with pytest.raises(InputError, match="missing ephemerides"):
        read(write(navigation=navigation(without=range(33))))
    name = highest(records[0])
    for option, words in (("without", "missing ephemerides"), ("unhealthy", "unhealthy")):
        with pytest.warns(gnss.RinexWarning, match=rf"{words}.*{name} \(61 epochs\)"):
            epochs = read(write(navigation=navigation(**{option: [int(name[1:])]})))
        assert name not in epochs[0].satellites


def test_mistaken_files_say_so(write):
    rover, base, orbits = write()
    for paths, message in [
        ((orbits, base, rover), "should be an observation file, but is a navigation file"),
        ((rover, base, base), "should be a navigation file"),
        ((base, base, orbits), "the same observations"),
        ((base, rover, orbits), "in the order rover, base"),
        ((rover.with_name("none"), base, orbits), "cannot read"),
        ((receivers.__file__, base, orbits), "not a RINEX file"),
    ]:
        with pytest.raises(InputError, match=message):
            read(paths)


def test_the_base_position_is_checked(write, records):
    with pytest.warns(gnss.RinexWarning, match="from the header"):
        assert np.array_equal(read(write(), base_position=None)[0].base, BASE)
    for position, message in (((50.8, 4.4, 150), "ECEF metres"), ((1, 2), "three finite")):
        with pytest.raises(InputError, match=message):
            read(write(), base_position=position)
    with pytest.raises(InputError, match="no position in its header"):
        read(write(base=rinex(records[1], position=np.zeros(3))), base_position=None)


def test_a_mistyped_base_position_gets_a_warning(write):
    with pytest.warns(gnss.RinexWarning, match=r"own code puts it about (9\d|10\d) m"):
        read(write(), base_position=BASE + np.array([0, 100, 0]))


def test_a_zip_archive_must_be_whole_and_hold_one_file(write, records):
    text = rinex(records[0][:2])
    for data, message in ((zipped(text, text), "holds 2 files"), (zipped(text)[:-30], "truncated")):
        with pytest.raises(InputError, match=message):
            read(write(data))


@pytest.mark.parametrize("version", [2, 3])
def test_blank_header_fields_are_zeros(write, records, version):
    text = rinex(records[1], version)
    place = text.splitlines()[1]
    raised = text.replace(place, f"{place}\n{2:14.4f}{'':46}ANTENNA: DELTA H/E/N")
    with pytest.warns(gnss.RinexWarning, match="from the header"):
        antenna = read(write(base=raised), base_position=None)[0].base
    assert antenna == pytest.approx(BASE * (1 + 2 / np.linalg.norm(BASE)), abs=0.01)
    paths = write(base=text.replace(place[:42], " " * 42))
    assert_good(read(paths))
    with pytest.raises(InputError, match="no position in its header"):
        read(paths, base_position=None)


@pytest.mark.parametrize("version", [2, 3])
def test_a_tag_of_sixty_seconds_and_a_value_of_stars(write, records, version):
    name, text = highest(records[0]), rinex(records[0], version)
    assert text.count("00 01  0.0000000") == 1
    text = text.replace("00 01  0.0000000", "00 00 60.0000000")
    epochs = read(write(text.replace(f"{records[0][9][1][name][0]:14.3f}", "*" * 14)))
    assert_good(epochs)
    assert np.isnan(epochs[9].code[epochs[9].satellites.index(name)])


def test_files_that_start_in_different_weeks(write):
    start = 604790.0
    rover = observe(range(12, 17), rover=True, start=start, noise=0)
    base = observe(range(0, 25, 5), rover=False, start=start, noise=0)
    assert np.abs(errors(read(write(rover, base, navigation(start))), start)).max() < 0.005


def event(version, *records):
    start = f">{'':30}" if version == 3 else " " * 28
    return f"{start}4{len(records):3d}\n" + "".join(
        f"{text:60}{label}\n" for text, label in records
    )


def body(records, version):
    return rinex(records, version).partition("END OF HEADER\n")[2]


@pytest.mark.parametrize("as_event", [True, False])
@pytest.mark.parametrize("version", [2, 3])
def test_a_raised_base_antenna_is_applied(write, monkeypatch, tmp_path, version, as_event):
    moving, fixed = (observe(range(n), rover=r, noise=0) for n, r in ((6, True), (3, False)))
    monkeypatch.setattr(receivers, "BASE", BASE * (1 + 0.5 / np.linalg.norm(BASE)))
    later = observe(range(3, 6), rover=False, noise=0)
    height = f"{0.5:14.4f}", "ANTENNA: DELTA H/E/N"
    first = rinex(fixed, version)
    rover, base, orbits = write(moving, first + event(version, height) + body(later, version))
    if not as_event:
        base.write_text(first)
        base = [tmp_path / "later.obs", base]
        end = f"{'':60}END OF"
        base[0].write_text(rinex(later, version).replace(end, f"{height[0]:60}{height[1]}\n{end}"))
    assert np.abs(errors(read((rover, base, orbits)))).max() < 0.01


def test_another_base_antenna_gets_a_warning(write, records):
    change = event(3, (f"{'':20}TRM59800.00", "ANT # / TYPE"))
    with pytest.warns(
        gnss.RinexWarning, match="antenna of type TRM59800.00 at 2018-05-07 00:00:30"
    ):
        read(write(base=rinex(records[1][:30]) + change + body(records[1][30:], 3)))


def test_types_and_scale_factors_may_change_the_columns(write, records):
    expected = read(write(*records))
    for _, seen in records[0][30:]:
        for values in seen.values():
            values[:2] = values[1::-1]
    swap = event(3, ("G    2 L1C C1C", "SYS / # / OBS TYPES"))
    text = rinex(records[0][:30]) + swap + body(records[0][30:], 3)
    assert np.array_equal(read(write(text))[-1].phase, expected[-1].phase)
    for _, seen in records[1]:
        for values in seen.values():
            values[0] *= 10
    end = f"{'':60}END OF"
    scaled = rinex(records[1]).replace(end, f"{'G   10   1 C1C':60}SYS / SCALE FACTOR\n{end}")
    assert read(write(base=scaled))[-1].code == pytest.approx(expected[-1].code, abs=2e-3)


def test_several_navigation_files_and_the_version_of_igs_files(write, tmp_path):
    rover, base, orbits = write()
    expected = read((rover, base, orbits))[-1].code
    orbits.write_text(navigation(without=range(16)))
    lines = navigation(without=range(16, 33)).splitlines(keepends=True)
    old = [
        f"{int(line[1:3]):2d} {line[6:20]}  0.0{line[23:]}" if line[0] == "G" else line[1:]
        for line in lines[2:]
    ]
    first = f"{'     2              NAVIGATION DATA':60}RINEX VERSION / TYPE\n"
    (tmp_path / "brdc.18n").write_text("".join([first, lines[1], *old]))
    assert np.array_equal(read((rover, base, [orbits, tmp_path / "brdc.18n"]))[-1].code, expected)


def test_the_rovers_antenna_height_lowers_the_track(write, records):
    paths = write(records[0][:3])
    antenna, mark = (gnss.position(read(paths, antenna_height=h)).enu for h in (0, 2))
    assert antenna - mark == pytest.approx(np.tile([0, 0, 2], (3, 1)), abs=2e-3)


@pytest.mark.parametrize("version", [2, 3])
@given(data=st.data())
def test_a_damaged_line_costs_little_and_changes_no_value(tmp_path_factory, version, data):
    path = tmp_path_factory.mktemp("damage") / "rover.obs"
    path.write_text(text := rinex(FOUR_EPOCHS, version))
    whole, lines = read_observations(path, "GR"), text.splitlines(keepends=True)
    at = data.draw(st.integers(lines.index(f"{'':60}END OF HEADER\n") + 1, len(lines) - 1))
    line, place = lines[at], data.draw(st.integers(6, 12))
    lines[at] = data.draw(
        st.sampled_from(
            ["", "#" * 40 + "\n", line[:place] + "\n", line[:place] + "7" + line[place:], line * 2]
        )
    )
    path.write_text("".join(lines))
    found = read_observations(path, "GR")
    assert found.notes and len(found.time) >= (2 if version == 2 else 3)
    rows, columns = np.isin(whole.time, found.time), np.isin(whole.satellites, found.satellites)
    assert np.all((found.code == whole.code[rows][:, columns]) | np.isnan(found.code))


def test_rinex_4_navigation_records(write, tmp_path):
    lines = navigation().replace("3.04", "4.00", 1).splitlines(keepends=True)
    numbers = [f"{value:19.12E}" for value in (1e-8, 2e-8, -6e-8, -1e-7, 9e4, 1e5, -7e4, -5e5, 0)]
    ionosphere = "> ION G01 LNAV\n    2018 05 07 00 00 00{}{}{}\n    {}{}{}{}\n    {}{}\n"
    records = [f"> EPH {line[:3]} LNAV\n{line}" if line[0] == "G" else line for line in lines[2:]]
    (tmp_path / "four").write_text("".join([*lines[:2], ionosphere.format(*numbers), *records]))
    found = read_navigation(tmp_path / "four")
    assert np.array_equal(found.orbits, read_navigation(write()[2]).orbits) and not found.notes
    assert found.ionosphere.tolist() == [[1e-8, 2e-8, -6e-8, -1e-7], [9e4, 1e5, -7e4, -5e5]]


def test_values_may_have_other_than_three_decimals(write, records):
    text = re.sub(r"(?m)^(G\d\d) (.{13})", r"\1\g<2>0", rinex(records[0][:3]))
    expected = read(write(records[0][:3]))[-1].code
    assert np.array_equal(read(write(text))[-1].code, expected)
