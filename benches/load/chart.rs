//! A bar chart as SVG.

use crate::common::to_nearest_hundred;

// The layout, in pixels.
const BARS_LEFT: f64 = 300.0;
const BARS_TOP: usize = 40;
const LONGEST_BAR: f64 = 380.0;
const ROW_HEIGHT: usize = 26;
const BOTTOM_MARGIN: usize = 8;

const WEIR_COLOUR: &str = "#1670b8";
const OTHER_COLOUR: &str = "#8a97a3";

/// One row of the chart.
pub struct Bar {
    pub name: String,
    pub value: f64,
}

/// Draws each bar with its name on the left and its value on the right.
pub fn draw(title: &str, bars: &[Bar]) -> String {
    let largest = bars.iter().map(|bar| bar.value).fold(1.0, f64::max);
    let height = BARS_TOP + ROW_HEIGHT * bars.len() + BOTTOM_MARGIN;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"760\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n<text x=\"12\" y=\"24\" font-weight=\"bold\">{title}</text>\n",
    );
    for (index, bar) in bars.iter().enumerate() {
        let top = BARS_TOP + ROW_HEIGHT * index;
        let length = LONGEST_BAR * bar.value / largest;
        let colour = if bar.name.starts_with("Weir") {
            WEIR_COLOUR
        } else {
            OTHER_COLOUR
        };
        let name = bar.name.replace('&', "&amp;").replace('<', "&lt;");
        let value = to_nearest_hundred(bar.value);
        let name_right = BARS_LEFT - 8.0;
        let value_left = BARS_LEFT + length + 6.0;
        let text_line = top + 14;
        svg += &format!(
            "<text x=\"{name_right}\" y=\"{text_line}\" text-anchor=\"end\">{name}</text>\
             <rect x=\"{BARS_LEFT}\" y=\"{top}\" width=\"{length:.0}\" height=\"18\" fill=\"{colour}\"/>\
             <text x=\"{value_left:.0}\" y=\"{text_line}\">{value}</text>\n",
        );
    }
    svg + "</svg>\n"
}
