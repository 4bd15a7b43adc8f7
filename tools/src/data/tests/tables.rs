use super::*;

#[test]
fn tables_as_people_save_them_read_as_the_clean_one() {
    let forms = [
        "1.5,-2,1234.5\n0,0.25,3\n",
        "1.5,-2,1234.5\r0,0.25,3",
        "\u{feff}a,b,c\r\n1.5, -2, 1234.5\r\n\r\n,,\r\n0,.25,3\r\n\u{1a}",
        "Export, 2024; final\n2024-01-05\n\nx1;x2;x3\n1,5;-2;1.234,5\n;;\n0;0,25;3\n",
        "Exported on,2024-01-05\na,b,c\n1.5,-2,1234.5\n0,0.25,3\n",
        "sep=;\n1,5;−2;1\u{a0}234,5;\n0;2,5E-01;+3;\n",
        "Größe\tb\tc\n1.5\t-2\t1,234.5\n0\t0.25\t3\n",
        "\"a\nlong\",\"b,\",\"c\"\n\"1,5\",\"-2\",\"1234,5\"\n\"0\", \"0,25\",\"3\"\n",
        "# a b 3\n1.5e+00  -2.0e+00 1.2345e+03\n 0 0.25 3\n",
        ",a,b,c\n0,1.5,-2,1234.5\n1,0,0.25,3\n",
        "\"\",\"a\",\"b\",\"c\"\n\"1\",1.5,-2,1234.5\n\"2\",0,0.25,3\n",
        ",0,1,2\n0,1.5,-2,1234.5\n1,0,0.25,3\n",
        "0,1,2\n1.5,-2.0,1234.5\n0.0,0.25,3.0\n",
        ",,,\n,a,b,c\n,1.5,-2,1234.5\n,FALSE,0.25,3\n",
    ];
    for text in forms {
        let marked = || format!("\u{feff}{}", text.trim_start_matches('\u{feff}'));
        let encodings: [Vec<u8>; 5] = [
            text.into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked().encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked().encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked().chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ];
        for bytes in encodings {
            assert_eq!(samples(&bytes, &[1, 3]), Ok(vec![vec![1.5, -2.0, 1234.5], vec![0.0, 0.25, 3.0]]), "{text:?}");
        }
    }
    assert_eq!(samples(b"Gr\xf6\xdfe;b\n1,5;2\n", &[1, 2]).unwrap(), [[1.5, 2.0]]);
    assert_eq!(samples(b"weight\n1,5\n2\n", &[1, 1]).unwrap(), [[1.5], [2.0]]);
    assert_eq!(samples(b"1,234;2,500\n", &[1, 2]).unwrap(), [[1.234, 2.5]]);
    assert_eq!(samples(b"0,1\n1,1\n", &[1, 2]).unwrap(), [[0.0, 1.0], [1.0, 1.0]]);
    assert_eq!(samples(b"1,2\n3,4\n", &[2, 2]).unwrap(), [[1.0, 2.0, 3.0, 4.0]]);
}

#[test]
fn a_faulty_or_ambiguous_table_is_refused_by_its_place() {
    let cases = [
        ("1,x,3,4\n5,6,7,8\n", "line 1, column 2 holds `x`"),
        ("NA,NA,NA,NA\n5,6,7,8\n", "line 1, column 1 holds `NA`"),
        ("NA,1\n5,6,7,8\n", "line 2 has 4 columns, but line 1 has 2"),
        ("1kg,2kg,3kg,4kg\n5,6,7,8\n", "holds `1kg`"),
        ("a,b,c,d\n\n\n1,2,,4\n", "line 4, column 3 is empty"),
        ("1,2,3,4\n1,2,3,1e999\n", "line 2, column 4 holds `1e999`"),
        ("1,2,3,4\n5,6,7\n", "line 2 has 3 columns"),
        ("1,2,3,4\nTotal,6,7,8\n", "holds `Total`"),
        ("1,2,3,12%\n", "holds `12%`"),
        ("1,2,3,4,5\n", "the rows have 5 values, but input `x` has shape 1x4 and needs 4"),
        (",a,b,c\n0,1,2,3\n", "the rows have 3 values"),
        ("1.234;2;3;4\n", "decimal mark or separates thousands"),
        ("\"1,234\",2,3,4\n", "decimal mark or separates thousands"),
        ("1.5;2,5;3;4\n", "line 1, column 2 holds `2,5`, but other numbers have `.`"),
        ("0,1,2,3\n5,6,7,8\n", "may be a header or a sample"),
        ("a,b,c,d\n", "no row of numbers"),
    ];
    cases.iter().for_each(|(text, cause)| assert_refused(text.as_bytes(), &[1, 4], cause));
    assert_refused(b"1,5\n2,5\n", &[1, 1], "the rows have 2 values");
    assert_refused(b"1,2\n3,4\n5,6\n", &[2, 2], "takes 2 at a time");
}

#[test]
fn inputs_of_one_value_come_from_the_columns_of_their_names() {
    let inputs = [endpoint("age", &[1, 1]), endpoint("mass", &[1, 1])];
    let loaded = read_bytes("file", b"who,mass,age\nA,70.5,31\n", &inputs).unwrap();
    assert_eq!(loaded.samples, [[[31.0], [70.5]]]);
    assert!(read_bytes("file", b"70.5,31\n", &inputs).unwrap_err().message().contains("named `age`"));
}

/// What is read for one input whose columns are `a` to `d`, or for four inputs of those names.
fn named(text: &str, is_one_input: bool) -> Result<(Vec<f64>, String), String> {
    let names = ["a", "b", "c", "d"];
    let mut inputs: Vec<_> = names.iter().map(|name| endpoint(name, &[1, 1])).collect();
    if is_one_input {
        inputs = vec![endpoint("x", &[1, 4])];
        inputs[0].port.columns = names.map(Into::into).into();
    }
    let loaded = read_bytes("file", text.as_bytes(), &inputs).map_err(|error| error.to_string())?;
    Ok((loaded.samples.concat().concat(), loaded.notices.join("\n")))
}

#[test]
fn columns_are_found_by_name_and_each_row_that_is_left_out_is_noted() {
    let cases = [
        ("d,C,b,A\n4,3,2.5,1\n", ""),
        ("# a,b,c,d\n1,2.5,3,4\n", ""),
        ("# a b c d\n1 2.5 3 4\n", ""),
        ("#,a,b,c,d\n7,1,2.5,3,4\n", "skipping the column `#`"),
        ("id,a,b,c,d,label\n7,1,2.5,3,4,yes\n", "skipping the columns `id`, `label`"),
        ("a,b,c,d,tags\n1,2.5,3,4,x;y;z;w\n", "`tags`"),
        ("a;note;b;c;d\n1;;2,5;3;4\n", "`note`"),
        ("\"a\" \"b\" \"c\" \"d\"\n\"9\" 1 2.5 3 4\n", "names of the rows"),
        ("a\tb\tc\td\n37\t1\t2.5\t3\t4\n", "names of the rows"),
        ("a,b,c,d,note\n1,2.5,3,4,\"6\"\" nail,\nbent\"\n", "`note`"),
        ("a,b,c,d,note\n1,2.5,3,4,\"6 ft\n5,6,7,8,7 in\"\n", "looks like a row"),
        ("Report 7\n\na,b,c,d\ncm,-,kg,s\n1,2.5,3,4\n", "lines 1, 4 are skipped"),
        ("a,b,c,d\n1,2.5,3,4\n# 5,6,7,8\n", "line 3 is skipped"),
        ("who,a,b,c,d\nAda,1,2.5,3,4\n\nTOTAL:,1,2.5,3,4\n", "line 4 is skipped, as it is labelled `TOTAL:`"),
    ];
    for (text, note) in cases {
        for is_one_input in [true, false] {
            let (values, notes) = named(text, is_one_input).unwrap();
            assert_eq!(values, [1.0, 2.5, 3.0, 4.0], "{text:?}");
            assert!(notes.contains(note) && notes.is_empty() == note.is_empty(), "{text:?}: {notes}");
        }
    }
    let kept = [
        ("a,b,c,d\n1,2,3,4\n,,,\n5,6,7,8\n", 2, "line 3 is empty"),
        ("a,b,c,d\n1,2,3,4\n5,6,7,8\n6,8,10,12\n", 3, "line 4 holds the sums"),
        ("firm,a,b,c,d\nTotal,1,2,3,4\nShell,5,6,7,8\n", 2, "line 2 is labelled like a total"),
        ("1,2,3,4\n5,6,7,8\n", 2, "taken to be `a`, `b`, `c`, `d`"),
    ];
    for (text, rows, note) in kept {
        let (values, notes) = named(text, true).unwrap();
        assert!(values.len() == 4 * rows && notes.contains(note), "{text:?}: {notes}");
    }
}

#[test]
fn a_table_whose_values_could_land_in_other_columns_is_refused() {
    let cases = [
        ("id,a,b,c\n7,1,2,3\n", "no column is named `d`"),
        ("w,x,y,z\n1,2,3,4\n", "no column is named `a`, `b`, `c`, `d`"),
        ("a,b,c,d,d\n1,2,3,4,5\n", "2 columns could be `d`"),
        (",a,b,c,d\n0,1,2,3,\n", "line 2, column 5 is empty"),
        ("a,b,c,d\nunknown,,3,4\n1,2,3,4\n", "holds `unknown`"),
        ("a,b,c,d\nunknown,NA,NA,NA\n1,2,3,4\n", "holds `unknown`"),
        ("a,b,c,d\n5,1,2,3,4\n", "line 2 has 5 columns"),
        ("a\tb\tc\td\n5\t1\t2\t3\t4\n5\t6\t7\t8\t9\n", "line 2 has 5 columns"),
        ("a,b,c,d,note\n1,2,3,4,\"6 ft\n5,6,7,8,ok\n", "line 2 has a quote that is never closed"),
        ("a,b,c,d,note\n1,2,3,4,ok\n1,2,3,4,\"6 ft\n5,6,7,8,\"5 ft\n", "line 3 has a quote that is never closed"),
        ("id a b c d e\n1 2 3 4 5\n", "line 2 has 5 columns"),
    ];
    for (text, cause) in cases {
        for is_one_input in [true, false] {
            let error = named(text, is_one_input).unwrap_err();
            assert!(error.contains(cause), "{text:?}: {error}");
        }
    }
    assert_refused(b",a,b,c,d\n0,1,2,3,\n", &[1, 4], "line 2, column 5 is empty");
    assert_refused(b"unknown,,3,4\n1,2,3,4\n", &[1, 4], "holds `unknown`");
}

#[test]
fn a_header_gives_its_names_even_if_some_look_like_values() {
    let columns = |text: &str| read_bytes("file", text.as_bytes(), &[endpoint("x", &[1, 3])]).unwrap().columns;
    assert_eq!(columns("RI,Na,Mg\n1,2,3\n"), ["RI", "Na", "Mg"]);
    assert_eq!(columns("income,18-25,41+\n1,2,3\n"), ["income", "18-25", "41+"]);
    assert_eq!(columns("# a,b,c\n1,2,3\n"), ["a", "b", "c"]);
    assert_eq!(columns(",a,b,c,kind\n,(cm),(kg),(s),\n0,1,2,3,x\n"), ["a", "b", "c"]);
    assert!(columns("0,1,2\n1.5,2.5,3.5\n").is_empty() && columns("a,a,b\n1,2,3\n").is_empty());
}

#[test]
fn names_match_as_exporters_rewrite_them() {
    let find = |wanted: &[&str], given: &[&str]| {
        crate::data::names::find(&wanted.iter().map(|&name| name.into()).collect::<Vec<_>>(), given, "column").ok()
    };
    assert_eq!(find(&["sepal_length__cm_", "_2nd"], &["2nd", "Sepal Length (cm)"]), Some(vec![1, 0]));
    assert_eq!(find(&["Größe"], &["GRÖSSE"]), Some(vec![0]));
    assert_eq!(find(&["a", "A"], &["A", "a"]), Some(vec![1, 0]));
    assert_eq!(find(&["a", "A"], &["A", "b"]), None);
    assert_eq!(find(&["gain (%)"], &["gain ($)"]), None);
    assert_eq!(find(&["x1_2"], &["x12"]), None);
}

#[test]
fn to_keep_going_a_faulty_cell_costs_only_its_own_row() {
    let loaded = crate::data::read_bytes("file", b"a,b\n1,\n3,4\nNA,6\n", &[endpoint("x", &[1, 2])], true).unwrap();
    assert_eq!(format!("{:?}", loaded.samples.concat()), "[[1.0, NaN], [3.0, 4.0], [NaN, 6.0]]");
    assert_eq!(loaded.notices, ["file: line 2, column 2 is empty", "file: line 4 is faulty too"]);
}
