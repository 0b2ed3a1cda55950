import io
import zipfile

import pytest

TERMS = "http://rs.tdwg.org/dwc/terms/"


def part(tag, kind, files, fields, settings):
    places = "".join(f"<location>{name}</location>" for name in files)
    key = "id" if tag == "core" else "coreid"
    listed = "".join(f'<field {where} term="{TERMS}{term}"/>' for term, where in fields.items())
    inside = f'<files>{places}</files><{key} index="0"/>{listed}'
    return f'<{tag} rowType="{TERMS}{kind}" {settings}>{inside}</{tag}>'


def archive(parts, members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as packed:
        packed.writestr(
            "meta.xml", f'<archive xmlns="http://rs.tdwg.org/dwc/text/">{parts}</archive>'
        )
        for name, content in members.items():
            packed.writestr(name, content)
    return stream.getvalue()


def test_the_descriptor_says_how_to_read_the_files(read, refusal, write):
    fields = {"scientificName": 'index="2"', "eventID": 'index="1"'}
    fields["individualCount"] = 'index="3" default="7"'
    settings = """encoding="ISO-8859-1" fieldsTerminatedBy=";" fieldsEnclosedBy="'" """
    core = part("core", "Occurrence", ["a.txt", "b.txt"], fields, settings)
    members = {
        "a.txt": "1;Süd;'Aus; bus';0\n2;007;Cus;\n".encode("latin-1"),
        "b.txt": "3;007;Cus;2\n",
    }
    survey = read(write(archive(core, members)))
    assert survey.depth.to_dict() == {"Süd": 0, "007": 9}
    assert list(survey.species) == ["Aus; bus", "Cus"]
    assert "'b.txt', which is not in" in refusal(write(archive(core, {"a.txt": members["a.txt"]})))


def test_events_with_no_occurrence_are_samples(read, refusal, write):
    tabs = r'fieldsTerminatedBy="\t" fieldsEnclosedBy="" ignoreHeaderLines="1"'
    core = part("core", "Event", ["event.txt"], {"parentEventID": 'index="1"'}, tabs)
    fields = {"locality": 'index="1"', "scientificName": 'index="2"'}
    records = part("extension", "Occurrence", ["occurrence.txt"], fields, tabs)
    members = {
        "event.txt": "id\tparent\nlake\t\ne1\tlake\ne2\tlake\ne3\tlake\n",
        "occurrence.txt": 'id\tx\ty\ne1\t"mill\tAus\ne3\tpipe 5"\tCus\n',
    }
    y = read(write(archive(core + records, members))).y.to_pandas()
    assert y.T.to_dict("list") == {"e1": [1, 0], "e3": [0, 1], "e2": [0, 0]}
    assert "no occurrences, only 'Event'" in refusal(write(archive(core, members)))


@pytest.mark.parametrize("last", ["bank", 'by the 5" pipe', 'pipe of 5"', '"the ""Old"" mill"'])
@pytest.mark.parametrize("row", ["{0}\tAus\t{1}", "{1}\t{0}\tAus"])
def test_a_stray_quote_between_tabs_swallows_nothing(read, write, row, last):
    header = row.format("eventID", "locality").replace("Aus", "scientificName")
    places = ["bank", '"Old mill', "bank", last, '"two\nlines"']
    content = "\n".join([header, *(row.format(f"e{i}", at) for i, at in enumerate(places))])
    assert list(read(write(content)).samples) == ["e0", "e1", "e2", "e3", "e4"]


def test_a_stray_quote_between_commas(read, write):
    content = 'site,place,scientificName\na,"Old mill,Aus\nb,bank,Aus\nc,5" pipe,Aus\nA,x,Aus\n'
    survey = read(write(content))
    assert list(survey.samples) == [*"abcA"]
    assert "'a', 'A' look alike" in survey.summary()
