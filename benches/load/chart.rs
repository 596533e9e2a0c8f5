//! A bar chart as SVG.

pub fn bars(title: &str, rows: &[(String, f64)]) -> String {
    let left = 300.0;
    let width = 380.0;
    let step = 26;
    let largest = rows.iter().map(|(_, value)| *value).fold(1.0, f64::max);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"760\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n<text x=\"12\" y=\"24\" font-weight=\"bold\">{title}</text>\n",
        48 + step * rows.len()
    );
    for (index, (name, value)) in rows.iter().enumerate() {
        let top = 40 + step * index;
        let length = width * value / largest;
        let colour = if name.starts_with("Weir") {
            "#1670b8"
        } else {
            "#8a97a3"
        };
        let name = name.replace('&', "&amp;").replace('<', "&lt;");
        svg += &format!(
            "<text x=\"{}\" y=\"{line}\" text-anchor=\"end\">{name}</text>\
             <rect x=\"{left}\" y=\"{top}\" width=\"{length:.0}\" height=\"18\" fill=\"{colour}\"/>\
             <text x=\"{:.0}\" y=\"{line}\">{}</text>\n",
            left - 8.0,
            left + length + 6.0,
            indicatif::HumanCount((value / 100.0).round() as u64 * 100),
            line = top + 14,
        );
    }
    svg + "</svg>\n"
}
