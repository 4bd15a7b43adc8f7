//! Runs every `.chet` file of the suites, the examples, and the commands and programs in the manual.

use std::path::Path;

fn suite(path: &Path) -> datatest_stable::Result<()> {
    Ok(chet_test::run_file(path)?)
}

fn example(path: &Path) -> datatest_stable::Result<()> {
    suite(path)
}

fn page(path: &Path) -> datatest_stable::Result<()> {
    Ok(chet_test::run_page(path)?)
}

datatest_stable::harness! {
    // Folders named `inputs` hold what the tests read.
    { test = suite, root = ".", pattern = r"^(ir|dialects|passes|tools)/(?!(.*/)?inputs/).*\.chet$" },
    { test = example, root = "../examples", pattern = r"\.chet$" },
    { test = page, root = "../docs", pattern = r"\.md$" },
}
