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
