"""Exports from WRDS that lack columns, were screened, or were cut short."""

import pandas as pd
import pytest

from tests.sources.helpers import MONTHS, RF, TABLE, at, build, build_table, recipe, write
from tests.sources.sas import to_sas_transport
from twopass.errors import DataError
from twopass.sources import format_audit, recipe_template

CRSP, RETURNS = 'kind = "crsp"\nfile = "t.csv"\n', 'formula = "t.ret"'
CIZ = "PERMNO,yyyymm,MthRet,MthPrc\n" + "".join(f"7,{m},0.01,20\n" for m in MONTHS[:40])


def test_one_message_names_all_that_an_export_lacks(tmp_path):
    top = 'characteristics = ["volume / shares"]\nscreens = ["major_exchange"]'
    with pytest.raises(DataError, match="MthVol.*ShrOut.*PrimaryExch, ConditionalType, Trading"):
        build_table(tmp_path, CIZ, CRSP, top, RETURNS)


def test_ciz_without_its_delisting_flag_is_noted(tmp_path):
    assert "MthDelFlg is absent" in format_audit(build_table(tmp_path, CIZ, CRSP, "", RETURNS))


def test_the_monthly_export_can_carry_its_own_distributions(tmp_path):
    text = (
        "PERMNO,yyyymm,MthRet,MthPrc,ShrOut,DisExDt,DisFacPr,DisFacShr\n7,196601,0,50,1,,,\n"
        "7,196602,0,25,2,1966-02-03,0,0\n7,196602,0,25,2,1966-02-14,1,1\n7,196603,0,25,2,,,\n"
    )
    top = 'characteristics = { issued = "growth(adjusted_shares, 1)" }'
    panel = build_table(tmp_path, text, CRSP + 'distributions = "t.csv"', top, RETURNS)
    assert at(panel, "issued", "7", "1966-03") == 0


def test_a_merged_file_without_link_columns_follows_each_rows_permno(tmp_path):
    write(
        tmp_path / "c.csv",
        "gvkey,LPERMNO,datadate,at\n1,7,19621231,10\n1,8,19631231,20\n2,7,19631231,30\n",
    )
    source = CRSP + '[sources.c]\nkind = "compustat"\nfile = "c.csv"'
    panel = build_table(tmp_path, CIZ, source, 'characteristics = ["c.at"]', RETURNS)
    months = ("1963-07", "1964-06", "1964-07")
    assert [at(panel, "at", "7", month) for month in months] == [10, 10, 30]
    assert "lacks LINKDT, LINKENDDT, LINKTYPE, LINKPRIM" in format_audit(panel)


@pytest.mark.parametrize(("paid", "expected"), [("19630311", 0.9 * 0.6 - 1), ("19630320", -0.1)])
def test_a_partial_months_return_is_no_delisting_return(tmp_path, paid, expected):
    write(tmp_path / "d.csv", f"PERMNO,DLSTDT,DLSTCD,DLPDT,DLRET\n7,19630311,560,{paid},-0.1\n")
    text = "PERMNO,date,RET\n7,196301,0.01\n7,196302,0.02\n8,196302,0.01\n8,196303,0.01\n"
    source = CRSP + 'delistings = "d.csv"\nmissing_delisting_return = -0.4'
    panel = build_table(tmp_path, text, source, "", RETURNS)
    assert at(panel, "returns", "7", "1963-03") == pytest.approx(expected - RF)


def test_a_screened_jkp_file_keeps_the_last_loss_in_its_lead_return(tmp_path):
    text = "id,eom,exch_main,ret_exc,ret_exc_lead1m\n1,196301,1,0.01,0.02\n1,196302,1,0.02,-0.4\n"
    source = 'kind = "jkp"\nfile = "t.csv"'
    (line,) = (line for line in recipe_template("jkp").splitlines() if line.startswith("formula"))
    panel = build_table(tmp_path, text, source, "", line.replace("jkp.", "t."))
    assert at(panel, "returns", "1", "1963-03") == -0.4
    panel = build_table(tmp_path, text, source, "", 'formula = "ret_exc"')
    assert "only in ret_exc_lead1m" in format_audit(panel)


def test_a_sas_transport_file_loses_no_row_in_silence(tmp_path):
    rows = pd.DataFrame({"id": "A", "date": MONTHS[:31].to_timestamp(), "ret": 0.01, "size": 1.0})
    to_sas_transport(rows, tmp_path / "t.csv")
    assert build(tmp_path, recipe(tmp_path, TABLE))["returns"].count() == 31
    whole = (tmp_path / "t.csv").read_bytes()
    for lost in (93, 160):
        (tmp_path / "t.csv").write_bytes(whole[:-lost])
        with pytest.raises(DataError, match="cut short"):
            build(tmp_path, recipe(tmp_path, TABLE))
