//! Tests of reading and writing the USSD body, including the malformed bodies that real handsets send.

use super::read::{ReadError, read};
use super::write::write;
use super::*;
use crate::ussd::{Language, Text};

/// Reads a document whose root holds `elements`.
fn read_elements(elements: &str) -> Result<Document, ReadError> {
    read(format!("<ussd-data>{elements}</ussd-data>").as_bytes(), None)
}

/// Reads a document whose `<ussd-string>` holds `content`, and returns the string.
fn read_string(content: &str) -> String {
    read_elements(&format!("<ussd-string>{content}</ussd-string>")).unwrap().string.unwrap()
}

#[test]
fn unescaped_input_is_recovered_as_typed() {
    for typed in [
        "Tom & Jerry",
        "1<2",
        "a&b;c",
        "<b>bold",
        "x<br/>y",
        "<b>x</b>",
        "a<!-- b -->c",
        "&amp; & more",
        "<!DOCTYPE x>",
        "</ussd-string><error-code>1</error-code><ussd-string>",
        "</ussd-data>",
    ] {
        assert_eq!(read_string(typed), typed);
    }
    let document = read_elements("<language>fr</language><ussd-string>a&b</ussd-string>").unwrap();
    assert_eq!(document.language, Language::from_tag("fr"));
}

#[test]
fn escaped_input_is_unescaped() {
    assert_eq!(read_string("&lt;&amp;&gt;&quot;&apos;&#65;&#x20AC;<![CDATA[<&>]]>"), "<&>\"'A€<&>");
}

#[test]
fn white_space_is_stripped_only_where_it_holds_a_line_break() {
    assert_eq!(read_string("\r\n    one\r\n    two\r\n  "), "one\n    two");
    assert_eq!(read_string(" 1 "), " 1 ");
    assert_eq!(read_string(" 1\n"), " 1");
}

#[test]
fn a_string_wins_over_error_code_0_and_an_unlisted_code_is_1() {
    let document =
        read_elements("<error-code>0</error-code><ussd-string>1</ussd-string><language>en-US</language>")
            .unwrap();
    assert_eq!(document, Document::of_text(Text::new("1", Some(Language::ENGLISH))));
    for (code, number) in [("0", 1), ("1", 1), ("2", 2), (" 3 ", 3), ("4", 4), ("5", 1), ("-2", 1), ("x", 1)]
    {
        let error = read_elements(&format!("<error-code>{code}</error-code>")).unwrap().error;
        assert_eq!(error.unwrap().error_code(), number, "{code}");
    }
}

#[test]
fn attributes_namespaces_and_unknown_elements_are_tolerated() {
    for xml in [
        r#"<ussd-data><language value="en"/><ussd-string value="*135#"/></ussd-data>"#,
        r#"<ussd-data xmlns="urn:x"><ussd-string a="b">*135#</ussd-string></ussd-data>"#,
        r#"<u:ussd-data xmlns:u="urn:x"><u:ussd-string>*135#</u:ussd-string></u:ussd-data>"#,
        "\u{feff}<ussd-data><x><ussd-string>no</ussd-string></x><ussd-string>*135#</ussd-string></ussd-data>",
    ] {
        assert_eq!(read(xml.as_bytes(), None).unwrap().string.unwrap(), "*135#", "{xml}");
    }
}

#[test]
fn other_encodings_are_read_where_they_are_named() {
    let latin = b"<ussd-data><ussd-string>\xe9</ussd-string></ussd-data>";
    let declared = [b"<?xml version='1.0' encoding='ISO-8859-1'?>", &latin[..]].concat();
    assert_eq!(read(&declared, None).unwrap().string.unwrap(), "é");
    assert_eq!(read(latin, Some("iso-8859-1")).unwrap().string.unwrap(), "é");
    assert_eq!(read(latin, None), Err(ReadError::Encoding));
}

#[test]
fn limits_hold_with_and_without_recovery() {
    let nested = |levels: usize| "<a>".repeat(levels) + &"</a>".repeat(levels);
    assert!(read_elements(&nested(31)).is_ok());
    assert_eq!(read_elements(&nested(32)), Err(ReadError::TooDeep));
    assert_eq!(
        read_elements(&format!("<ussd-string>&</ussd-string>{}", nested(32))),
        Err(ReadError::TooDeep)
    );
    let dtd = b"<!DOCTYPE a [<!ENTITY e 'x'>]><ussd-data><ussd-string>&e;</ussd-string></ussd-data>";
    assert_eq!(read(dtd, None), Err(ReadError::Dtd));
    assert_eq!(read(b"<html/>", None), Err(ReadError::WrongRoot));
    for xml in ["", "text", "<ussd-data><ussd-string>1", "</a>", "<ussd-data/><ussd-data/>"] {
        assert_eq!(read(xml.as_bytes(), None), Err(ReadError::IllFormed), "{xml}");
    }
}

#[test]
fn what_is_written_is_what_handsets_read() {
    let text = Text::new("<a> & 'b' \"c\"\r\nd\re\u{c}f\0\u{1b}\u{ffff}", Some(Language::ENGLISH));
    assert_eq!(
        write(&Document::of_text(text)),
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<ussd-data><language>en</language><ussd-string>\
         &lt;a&gt; &amp; &apos;b&apos; &quot;c&quot;\nd\ne\nf\u{fffd}\u{fffd}\u{fffd}</ussd-string></ussd-data>\r\n"
    );
}

proptest::proptest! {
    #[test]
    fn no_input_panics(xml in "(<ussd-data>|</ussd-data>|<ussd-string|</ussd-string>|<a>|</a>|[<>&;#/!?é\"=-]|.){0,24}") {
        let _ = read(xml.as_bytes(), None);
    }
}
