"""Tables as users have them: with text, missing values and columns that do not count."""

from typing import Any

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, OrdinalEncoder, StandardScaler, TargetEncoder
from support import SAMPLES, assert_near, dense, dense_model

import chet

COUNT = 400
RANDOM = np.random.default_rng(0)
HOMES = pd.DataFrame(
    {
        "id": 10**9 + np.arange(COUNT),
        "joined": pd.date_range("2024", periods=COUNT),
        "age": RANDOM.uniform(18, 90, COUNT),
        "city": RANDOM.choice(["NY", "NY ", "Škoda", "None", "Pune"], COUNT, p=[0.3, 0.2, 0.3, 0.18, 0.02]),
        "baths": RANDOM.choice([1, 2, 2.5, 0.1], COUNT),
        "owner": RANDOM.random(COUNT) < 0.3,
    }
)
PRICE = HOMES.age / 30 + (HOMES.city == "NY ") + 2 * (HOMES.city == "Škoda") + (HOMES.baths == 2.5) + HOMES.owner
GAPS = HOMES.assign(**{name: HOMES[name].mask(RANDOM.random(COUNT) < 0.1) for name in ["age", "city", "baths"]})
CATEGORIES = ["city", "baths", "owner"]


def compiled(table: Any, *steps: Any) -> tuple[Any, chet.Program]:
    model = make_pipeline(make_column_transformer(*steps), Ridge()).fit(table, PRICE)
    return model, chet.compile(model, table[:100], max_error=0.01)


@pytest.mark.parametrize(
    "table", [HOMES, GAPS, GAPS.astype({"city": "category", "owner": object})], ids=["whole", "gaps", "category"]
)
@pytest.mark.parametrize(
    "encoder",
    [
        OneHotEncoder(),
        OneHotEncoder(drop="first", handle_unknown="infrequent_if_exist", min_frequency=20),
        TargetEncoder(),
        make_pipeline(SimpleImputer(strategy="most_frequent", add_indicator=True), OneHotEncoder()),
        make_pipeline(OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=np.nan), SimpleImputer()),
        make_pipeline(OrdinalEncoder(), OneHotEncoder(sparse_output=False), StandardScaler()),
    ],
    ids=repr,
)
def test_an_encoder_keeps_its_settings(encoder: Any, table: Any) -> None:
    model, program = compiled(table, (encoder, CATEGORIES))
    assert_near(program.run(table[100:], backend="noise"), model.predict(table[100:]))


@pytest.mark.parametrize(
    "encoder",
    [
        OneHotEncoder(handle_unknown="ignore"),
        OneHotEncoder(handle_unknown="infrequent_if_exist", min_frequency=20),
        OrdinalEncoder(handle_unknown="use_encoded_value", unknown_value=7),
    ],
    ids=repr,
)
def test_unknown_categories_are_counted(encoder: Any) -> None:
    model, program = compiled(HOMES, (encoder, CATEGORIES))
    new = HOMES[:3].assign(city=["Kyiv", "NY", " NY"], baths=[2, 2.25, 2])
    with pytest.warns(chet.Notice, match="unknown|none of") as warned:
        assert_near(program.run(new, backend="noise"), model.predict(new))
    assert any("2 " in str(warning.message) and "city" in str(warning.message) for warning in warned)


@pytest.mark.filterwarnings("error::chet.Notice")
def test_a_category_is_known_however_its_letters_are_stored() -> None:
    model, program = compiled(HOMES, (OneHotEncoder(handle_unknown="ignore"), ["city"]))
    wanted = model.predict(HOMES[:1].assign(city="Škoda"))
    for city in [["S\u030ckoda"], np.array(["Škoda".encode()]), np.array(["Škoda".encode("cp1252")])]:
        assert_near(program.run({"city": city}, backend="noise"), wanted)


def test_each_mark_of_a_missing_value_is_one() -> None:
    imputer = make_pipeline(SimpleImputer(add_indicator=True), StandardScaler())
    model, program = compiled(GAPS, (imputer, ["age"]), (OneHotEncoder(), ["city"]))
    wanted = model.predict(GAPS[GAPS.age.isna() & GAPS.city.isna()][:1])
    for age, city in [(np.nan, np.nan), (None, None), (pd.NA, pd.NA), (np.ma.masked, "")]:
        assert_near(program.run({"age": [age], "city": [city]}), wanted)


@pytest.mark.parametrize("marker", [np.nan, None])
@pytest.mark.parametrize("between_steps", ["default", "pandas"])
def test_none_is_treated_as_the_estimator_treats_it(marker: Any, between_steps: str) -> None:
    table = GAPS.assign(city=GAPS.city.astype(object).where(GAPS.city.notna(), None))
    imputer = SimpleImputer(missing_values=marker, strategy="constant", fill_value="?")
    steps = make_pipeline(imputer, OneHotEncoder(handle_unknown="ignore", sparse_output=False))
    model, program = compiled(table, (steps.set_output(transform=between_steps), ["city"]))
    assert_near(program.run(table[100:], backend="noise"), model.predict(table[100:]))


def test_a_missing_value_that_was_made_text_in_training() -> None:
    model, program = compiled(GAPS.fillna({"city": "nan"}), (OneHotEncoder(handle_unknown="ignore"), ["city"]))
    assert_near(program.run(GAPS[100:], backend="noise"), model.predict(GAPS.fillna({"city": "nan"})[100:]))


def test_an_imputer_may_have_a_marker_of_its_own() -> None:
    table = GAPS.fillna({"age": -1, "city": "?"})
    ages = SimpleImputer(missing_values=-1, add_indicator=True)
    cities = make_pipeline(SimpleImputer(missing_values="?", strategy="most_frequent"), OneHotEncoder())
    model, program = compiled(table, (ages, ["age"]), (cities, ["city"]))
    assert_near(program.run(table[100:], backend="noise"), model.predict(table[100:]))


@pytest.mark.parametrize("columns", [["id", "age"], ["id", "joined", "age"], ["id", "age", "city"]])
def test_a_dropped_column_is_neither_checked_nor_needed(columns: list[str]) -> None:
    model, program = compiled(HOMES[columns], (StandardScaler(), ["age"]))
    new = HOMES[columns][100:110]
    for table in [new, new.assign(id="none"), new.assign(id=np.nan), new[["age"]]]:
        assert_near(program.run(table, backend="noise"), model.predict(new))


def test_an_array_may_hold_text_beside_numbers() -> None:
    rows = HOMES[["city", "id", "age"]].to_numpy()
    model, program = compiled(rows, (OneHotEncoder(), [0]), (StandardScaler(), [2]))
    assert_near(program.run(rows[100:].tolist(), backend="noise"), model.predict(rows[100:]))


def test_an_encoder_needs_no_column_transformer() -> None:
    for table in [HOMES[CATEGORIES], HOMES[["baths"]].to_numpy(), HOMES[["city"]].to_numpy(str)]:
        model = make_pipeline(OneHotEncoder(), LogisticRegression()).fit(table, PRICE > 3)
        y = chet.compile(model, table[:100], max_error=0.01).run(table[100:], backend="noise")
        assert_near(y["probabilities"], model.predict_proba(table[100:]))


def test_rows_and_levels_go_by_their_names() -> None:
    frame = pd.DataFrame(SAMPLES, columns=["a", "b", "c"])
    program = chet.compile(dense_model(), frame, max_error=0.01)
    series = [frame.iloc[0], frame.iloc[1, ::-1], frame.iloc[2, [1, 2, 0]]]
    for rows in [series, [row.to_dict() for row in series], list(frame.iloc[:3, ::-1].to_records())]:
        assert_near(program.run(rows, backend="plain"), dense(SAMPLES[:3]))

    frame.columns = pd.MultiIndex.from_tuples([("age", "mean"), ("age", "max"), ("debt", "")])
    with pytest.raises(chet.DataError, match="age / mean"):
        program.run(frame, backend="plain")
    program = chet.compile(dense_model(), frame, max_error=0.01)
    assert_near(program.run(frame.iloc[:3, ::-1], backend="plain"), dense(SAMPLES[:3]))


def test_a_list_of_masked_rows_keeps_its_masks(program: chet.Program) -> None:
    rows = list(np.ma.masked_array(SAMPLES[:3], [[0, 0, 0], [0, 1, 0], [0, 0, 0]]))
    with pytest.raises(chet.RefusedError) as error:
        program.run(rows, backend="plain")
    assert [refusal.sample for refusal in error.value.refused] == [1]
