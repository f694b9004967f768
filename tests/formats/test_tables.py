import datetime
import gzip

import openpyxl
import pandas as pd
import pytest

from smile_pyro import InputError, InputWarning
from smile_pyro.formats.readers import read_table

pytestmark = pytest.mark.filterwarnings("error::smile_pyro.errors.InputWarning")

TABLE = pd.DataFrame(
    {"code": ["250.10", "042", "NA", "1E5"], "description": ["Ménière; left, acute", '5" nail', "", "a\nb"]}
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
FORMS = {
    "clean": CLEAN.encode(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "CRLF": TABLE.to_csv(index=False, lineterminator="\r\n").encode(),
    "semicolons": TABLE.to_csv(index=False, sep=";").encode(),
    "bars": TABLE.to_csv(index=False, sep="|").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": b"Each code and its description, March, 2024\n\n" + CLEAN.encode(),
    "blank rows": b",\n" + CLEAN.replace("NA,", "\n , \nNA,").encode() + b",\n\n",
    "header case and spaces": CLEAN.replace("code,description", " CODE , Description").encode(),
    "header in single quotes": CLEAN.replace("code,description", "'code ','description'").encode(),
    "order, extra columns": TABLE.iloc[:, ::-1].assign(reviewer="x").to_csv().encode(),
    "short rows": CLEAN.replace("NA,", "NA").encode(),
    "write.table": '"code" "description"\n"1" "250.10" "Ménière; left, acute"\n"2" "042" "5\\" nail"\n'
    '"3" "NA" ""\n"4" "1E5" "a\nb"\n'.encode(),
}


def assert_right(table):
    assert table[list(TABLE)].to_dict("list") == TABLE.to_dict("list")


@pytest.mark.parametrize("columns", [(), ["code"]])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_table(form, columns, tmp_path):
    (path := tmp_path / "table.csv").write_bytes(FORMS[form])
    assert_right(read_table(path, columns))


def test_a_windows_code_page_is_read_and_reported(tmp_path):
    (path := tmp_path / "table.csv").write_bytes(CLEAN.encode("cp1252"))
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert_right(read_table(path))


def test_columns_that_the_package_does_not_know(tmp_path):
    (path := tmp_path / "table.csv").write_text("Hierarchy\nChild;Parent\n01;1\n")
    assert read_table(path).to_dict("list") == {"child": ["01"], "parent": ["1"]}


def test_parquet_gives_text(tmp_path):
    TABLE.assign(count=[1, 2, 3, 4]).set_index("code").to_parquet(path := tmp_path / "table.parquet")
    assert_right(read_table(path))
    assert list(read_table(path)["count"]) == ["1", "2", "3", "4"]
    TABLE.assign(code=250.1).to_parquet(path)
    with pytest.raises(InputError, match="float"):
        read_table(path)


def test_a_workbook_is_searched_for_its_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "table.xlsx") as writer:
        pd.DataFrame({"About": ["An export"]}).to_excel(writer, sheet_name="Cover")
        TABLE.to_excel(writer, sheet_name="March", index=False, startrow=3, startcol=1)
    assert_right(read_table(path, ["code"]))
    with pd.ExcelWriter(path, mode="a") as writer:
        TABLE.to_excel(writer, sheet_name="April", index=False)
    with pytest.raises(InputError, match="'March', 'April'"):
        read_table(path, ["code"])


def workbook(path, code, number_format="General"):
    book = openpyxl.Workbook()
    book.active.append(["code", "label"])
    book.active.append([code, True])
    book.active["A2"].number_format = number_format
    book.save(path)
    return path


def test_whole_numbers_in_a_workbook(tmp_path):
    assert read_table(workbook(tmp_path / "a.xlsx", 42, "0000")).to_numpy().tolist() == [["0042", "TRUE"]]
    with pytest.warns(InputWarning, match="leading zeros"):
        assert list(read_table(workbook(tmp_path / "a.xlsx", 42))["code"]) == ["42"]


@pytest.mark.parametrize(
    "cell",
    [(250.1,), (250, "0.00"), (1e5, "0.00E+00"), (10**17,), (datetime.date(2024, 3, 1), "d-mmm"), ("#N/A",)],
)
def test_codes_that_excel_converted_are_refused(cell, tmp_path):
    with pytest.raises(InputError, match=r"line 2.*Format the column as Text"):
        read_table(workbook(tmp_path / "a.xlsx", *cell))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("code,cluster\nA,x\nB,flu, severe\n", "line 3.*'B' has 3 cells"),
        ('code,cluster\nA,"x\nB,y\n', "line 2.*quotation mark"),
        ("code,Code,cluster\nA,B,x\n", "two columns are named 'code'"),
        ("code,group\nA,x\n", "no column 'cluster'.*'group'"),
        ("A,x\nB,y\n", "no column 'code'"),
        ("\n\n", "no table"),
    ],
)
def test_a_bad_table_names_its_cause(content, cause, tmp_path):
    (path := tmp_path / "table.csv").write_text(content)
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read_table(path, ["code", "cluster"])


NAMES = ['"Big" syringe', '"Left knee brace', "Sling", '"Walker"', 'Bandage 4"', "Crutch"]


@pytest.mark.parametrize("delimiter", "\t|")
@pytest.mark.parametrize("names", [NAMES, NAMES[1:3] + NAMES[4:], NAMES[3:], NAMES[1:3]])
@pytest.mark.parametrize("last", [[], ["Local"]])
def test_quotation_marks_in_a_database_dump_are_text(delimiter, names, last, tmp_path):
    rows = [["code", "description"], *([f"S{number}", name] for number, name in enumerate(names))]
    content = "".join(delimiter.join(row + last) + "\r\n" for row in rows)
    (path := tmp_path / "table.csv").write_bytes(content.encode("utf-16"))
    assert list(read_table(path, ["code"])["description"]) == names


@pytest.mark.parametrize("delimiter", ",;")
def test_a_stray_quotation_mark_does_not_swallow_rows(delimiter, tmp_path):
    content = 'code,description\nS1,"Left knee brace\nS2,Sling\nS3,Bandage 4"\n'
    (path := tmp_path / "table.csv").write_text(content.replace(",", delimiter))
    with pytest.warns(InputWarning, match="read as text.*line 2"):
        assert list(read_table(path)["description"]) == ['"Left knee brace', "Sling", 'Bandage 4"']
    path.write_text('code,description\nS1,"Brace\nleft, hinged"\n'.replace(",", delimiter))
    assert list(read_table(path)["description"]) == [f"Brace\nleft{delimiter} hinged"]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", ", "])
@pytest.mark.parametrize("header", [["code", "cluster", "name"], ["'CODE'", "'CLUSTER '", "'NAME'"]])
def test_single_quotes_and_their_padding_are_removed(delimiter, header, tmp_path):
    rows = [header, ["'0420 '", "'5   '", "'Crohn's, ileum'"], ["'V08  '", "' 12'", "\"Other, 'mild'\""]]
    (path := tmp_path / "table.csv").write_text("\n".join(map(delimiter.join, rows)))
    table = read_table(path, ["code", "cluster"]).to_numpy().tolist()
    assert table[0] == ["0420", "5", "Crohn's, ileum"] and table[1][:2] == ["V08", "12"]


@pytest.mark.parametrize("columns", [(), ["code"]])
@pytest.mark.parametrize("gap", " ;|")
def test_words_of_a_row_are_not_taken_for_the_header(gap, columns, tmp_path):
    words = gap.join(["bar", "code", "label", "count", "sheet"])
    table = pd.DataFrame({"code": ["S1", "S2", "S3"], "description": ["Knee brace", words, "Arm sling"]})
    table.to_csv(path := tmp_path / "table.csv", index=False, quoting=int(gap == " "))
    assert read_table(path, columns).to_dict("list") == table.to_dict("list")
    codes = ["knee brace", f"code{gap}label", "arm sling"]
    path.write_text("\n".join(["code", *codes]))
    assert read_table(path, columns).to_dict("list") == {"code": codes}
