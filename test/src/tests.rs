//! The harness fails when it should. Each wrong check stands beside a right one.

use std::path::Path;

use crate::check::check;
use crate::run::run_test;

const INPUT: &str = "func a\n  %1 = add %0,   %0\n  %10 = mul %1, %0\nfunc b\n  y: 1.004, -20, 3e-3\n  y: 7\n";

fn checks(lines: &str) -> Result<(), String> {
    let text: String = lines.split("; ").map(|line| format!("// CHECK{line}\n")).collect();
    check(&text, &["CHECK"], 0.01, INPUT)
}

#[test]
fn each_wrong_check_fails() {
    for (right, wrong, why) in [
        (": add %0, %0", ": sub", "no match"),
        (": add; : mul", ": mul; : add", "no match"),
        (": func a; -NEXT: add", ": func a; -NEXT: mul", "not on the next line"),
        (": add; -NEXT: mul", ": %1 =; -NEXT: add", "not on the next line"),
        (": %1 =; -SAME: add", ": %1 =; -SAME: mul", "not on the same line"),
        (": mul; -NOT: add", ": func a; -NOT: add", "has it"),
        ("-NOT: mul; : add", "-NOT: add; : mul", "has it"),
        ("-DAG: mul; -DAG: add", "-DAG: add; -DAG: add", "no match"),
        ("-DAG: mul; -DAG: add; : func b", "-DAG: func b; -DAG: add; : mul", "no match"),
        ("-DAG: add; -NOT: y; -DAG: func b", "-DAG: add; -NOT: mul; -DAG: func b", "has it"),
        ("-LABEL: func a; : mul; -LABEL: func b", "-LABEL: func a; : y:; -LABEL: func b", "no match"),
        ("-LABEL: func a; -NOT: y:; -LABEL: func b", "-LABEL: func c", "no match"),
        ("-COUNT-2: y:", "-COUNT-3: y:", "no match"),
        ("-COUNT-2: y:; -NOT: y:", "-COUNT-1: y:; -NOT: y:", "has it"),
        (": %{{[0-9]{2}}} = {{add|mul}}", ": %{{[0-9]{3}}}", "no match"),
        (": {{^}}func a{{$}}", ": func{{$}}", "no match"),
        (": 1.004", ": 1.0.4", "no match"),
        (": [[A:%[0-9]+]] = add; : mul [[A]]", ": [[A:%[0-9]+]] = add; : [[A]]{{.*}} = mul", "no match"),
        (": add [[A:%.]], [[A]]", ": mul [[A:%.]], [[A]]", "no match"),
        (": [[A:add]]; -NOT: [[A]]", "-NOT: [[A]]", "not been captured"),
        (": y: ~1, ~-20, ~0", ": y: ~1.02", "no match"),
        (": y: ~7", ": ~20", "no match"),
        (": ~0.003", ": ~4", "no match"),
        (": ~-20", ": ~-2", "no match"),
        (": add; -NEXT: mul", ": add; -NXET: mul", "no such directive"),
        ("-COUNT-1: add", "-COUNT-0: add", "no such directive"),
        (": add", " add", "colon is missing"),
        (": add", ":", "pattern is empty"),
        (": func a", "-NEXT: func a", "no check comes before"),
        (": {{(a)}}", ": {{(a}}", "malformed regex"),
    ] {
        assert_eq!(checks(right), Ok(()), "{right}");
        let error = checks(wrong).expect_err(wrong);
        assert!(error.contains(why), "{wrong}: {error}");
    }
}

#[test]
fn each_wrong_file_fails() {
    let run = |lines: &str| {
        let text: String = lines.split("; ").map(|line| format!("// {line}\n")).collect();
        run_test(Path::new("test.chet"), &text)
    };
    for right in [
        "RUN: echo 'a  b' \\; RUN: | FileCheck; CHECK: a b",
        "RUN: echo a > %t.x; RUN: cat %t.x | replace a b | FileCheck --check-prefix=B; B: b",
        "RUN: echo a > x; RUN: echo a | diff - x",
        "RUN: not chet-opt missing.chet 2>&1 | FileCheck; CHECK: cannot read",
    ] {
        assert_eq!(run(right), Ok(()), "{right}");
    }
    for (wrong, why) in [
        ("CHECK: a", "no RUN line"),
        ("RUN: echo a", "checks nothing"),
        ("RUN: echo a | FileCheck", "no CHECK line"),
        ("RUN: echo a | FileCheck --check-prefixes=A,B; A: a", "no B line"),
        ("RUN: echo a | FileCheck --check-prefix A; A: a; CHECK: b", "no RUN line reads"),
        ("RUN: echo a > x | FileCheck; CHECK-NOT: b", "no input"),
        ("RUN: echo a > x; RUN: echo b | diff - x", "differ at line 1"),
        ("RUN: echo a | replace b c", "no `b` to replace"),
        ("RUN: echo a && echo b", "malformed RUN line"),
        ("RUN: echo a \\", "never finished"),
        ("RUN: grep a", "no command"),
        ("RUN: chet-opt missing.chet 2>&1 | FileCheck; CHECK: cannot read", "not 0"),
        ("RUN: not chet-opt --version | FileCheck; CHECK: chet-opt", "not 1"),
        ("RUN: not chet-opt --no-such-flag 2>&1 | FileCheck; CHECK: error", "not 1"),
        ("RUN: not chet-opt missing.chet | FileCheck; CHECK: cannot read", "no input"),
    ] {
        let error = run(wrong).expect_err(wrong);
        assert!(error.contains(why), "{wrong}: {error}");
    }
}

#[test]
fn each_wrong_page_fails() {
    let page = "```chet\n// a.chet\nfunc @main(%x: tensor<1, secret>) { return %x }\n```\n\
        ```console\n$ echo 2 > x.csv\n$ chet-run a.chet --input x.csv \\\n  --backend plain\n...\n  2.001\n```\n\
        ```sh\npip install numpy\ncargo run --release --bin chet-opt -- a.chet  # verifies\n```\n";
    assert_eq!(crate::page::run(page), Ok(()));
    for (old, new, why) in [
        ("return %x", "return %y", "%y is not defined"),
        ("2.001", "2.1", "no match"),
        ("--backend", "--back-end", "not 0"),
        ("-- a.chet", "-- b.chet", "cannot read b.chet"),
    ] {
        let error = crate::page::run(&page.replace(old, new)).expect_err(new);
        assert!(error.contains(why), "{new}: {error}");
    }
}

#[test]
fn the_pages_at_the_root_run() {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap();
    for path in entries.map(|entry| entry.unwrap().path()).filter(|path| path.extension() == Some("md".as_ref())) {
        crate::run_page(&path).unwrap();
    }
}
