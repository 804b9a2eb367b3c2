//! A C project to build. Its program prints a sum that takes a term from every source and header.

use std::fs;
use std::path::Path;

use anyhow::Result;

pub(super) const MODULES: usize = 6;
const SOURCES_PER_MODULE: usize = 10;
const HEADERS_PER_SOURCE: usize = 2;
/// Makes a header some 3 KB.
const CONSTANTS_PER_HEADER: usize = 100;

/// It runs a copy of the program, since no file on rclone's mount is executable.
const MAKEFILE: &str = "\
objects := $(patsubst %.c,%.o,$(wildcard */*.c))
answer: program ; copy=$$(mktemp) && trap 'rm -f $$copy' EXIT && install $< $$copy && $$copy
program: main.o $(objects) ; $(CC) -o $@ $^
";

/// Returns what `make` prints if every byte was right.
pub(super) fn generate(root: &Path, modules: usize) -> Result<String> {
    let (mut declarations, mut calls, mut answer) = (String::new(), String::new(), 0);
    for unit in 0..modules * SOURCES_PER_MODULE {
        let module = root.join(format!("module-{}", unit / SOURCES_PER_MODULE));
        fs::create_dir_all(module.join("include"))?;
        let (mut includes, mut terms) = (String::new(), String::new());
        for header in unit * HEADERS_PER_SOURCE..(unit + 1) * HEADERS_PER_SOURCE {
            let mut constants = String::new();
            for number in header * CONSTANTS_PER_HEADER..(header + 1) * CONSTANTS_PER_HEADER {
                let value = number.pow(3) % 1_000_003;
                constants += &format!("#define CONSTANT_{number} {value}L\n");
                terms += &format!("\n        + CONSTANT_{number}");
                answer += value;
            }
            fs::write(module.join(format!("include/header-{header}.h")), constants)?;
            includes += &format!("#include \"include/header-{header}.h\"\n");
        }
        let source = format!("{includes}long unit_{unit}(void) {{\n    return 0{terms};\n}}\n");
        fs::write(module.join(format!("unit-{unit}.c")), source)?;
        declarations += &format!("long unit_{unit}(void);\n");
        calls += &format!(" + unit_{unit}()");
    }
    let body = format!("int main(void) {{ printf(\"%ld\\n\", 0{calls}); }}");
    fs::write(root.join("main.c"), format!("#include <stdio.h>\n{declarations}{body}\n"))?;
    fs::write(root.join("Makefile"), MAKEFILE)?;
    Ok(answer.to_string())
}
