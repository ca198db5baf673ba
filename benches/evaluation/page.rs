//! One section's Markdown and plot, and where they go.

use crate::plot::Plot;
use std::path::{Path, PathBuf};

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Section {
    name: &'static str,
    /// Whether to update the manual.
    publish: bool,
    blocks: Vec<String>,
}

impl Section {
    pub fn new(name: &'static str, publish: bool) -> Section {
        println!("\n## {name}");
        Section { name, publish, blocks: Vec::new() }
    }

    pub fn text(&mut self, text: String) {
        println!("\n{text}");
        self.blocks.push(text);
    }

    /// The first column names the row, and the others are numbers. Cells are parted by ` | `.
    pub fn table(&mut self, heading: &str, rows: impl IntoIterator<Item = String>) {
        let rule = "--:|".repeat(heading.matches(" | ").count());
        let rows: Vec<String> = rows.into_iter().map(|row| format!("| {row} |")).collect();
        self.text(format!("| {heading} |\n|---|{rule}\n{}", rows.join("\n")));
    }

    pub fn plot(&mut self, plot: Plot) {
        let (images, file) = (self.folder().join("images"), format!("{}.svg", self.name));
        std::fs::create_dir_all(&images).unwrap();
        plot.draw(&images.join(&file)).unwrap();
        self.text(format!("![{}](images/{file})", plot.title));
    }

    /// Saves the section. In the manual, it replaces what lies between its two markers.
    pub fn finish(self) {
        let (folder, text) = (self.folder(), self.blocks.join("\n\n"));
        if text.is_empty() {
            return;
        }
        if !self.publish {
            std::fs::create_dir_all(&folder).unwrap();
            return std::fs::write(folder.join(format!("{}.md", self.name)), text).unwrap();
        }
        let (path, start) = (folder.join("performance.md"), format!("<!-- {} -->\n", self.name));
        let page = std::fs::read_to_string(&path).unwrap();
        let (before, rest) = page.split_once(&start).expect("the page has the section's marker");
        let after = &rest[rest.find("<!-- end -->").expect("the section has an end")..];
        std::fs::write(path, format!("{before}{start}{text}\n{after}")).unwrap();
    }

    fn folder(&self) -> PathBuf {
        if self.publish {
            Path::new(ROOT).join("docs")
        } else {
            Path::new(env!("CARGO_TARGET_TMPDIR")).join("evaluation")
        }
    }
}
