//! Runs every `.chet` file of the suites.

fn suite(path: &std::path::Path) -> datatest_stable::Result<()> {
    Ok(chet_test::run_file(path)?)
}

datatest_stable::harness! {
    // Folders named `inputs` hold what the tests read.
    { test = suite, root = ".", pattern = r"^(ir|dialects|passes|runtime|tools)/(?!(.*/)?inputs/).*\.chet$" },
}
