"""The encoding of a text file: from its marks if it has any, and else from how its words are spelt."""

# ruff: noqa: RUF001 (the patterns name the letters of other alphabets)
import codecs
import re

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The code pages that spreadsheets save in. A few words are weak evidence, so the commonest counts double.
_CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1258), 850, 866, 874, 932, 949)), "gb18030", "big5"]
_CODE_PAGES += ["mac_roman", "koi8_r", "iso8859_2", "euc_jis_2004"]
_COMMONEST = "cp1252"
# What the wrong code page makes of a word.
_MISSPELT = re.compile(
    r"[A-Za-z][\u0370-\u1dff\u2500-\ud7ff]|[\u0370-\u1dff\u2500-\ud7ff][A-Za-z]"  # two scripts
    r"|[\x80-\u036f]{4}"  # a run of accents and signs
    r"|[a-zß-ÿ][À-ÞŒŸŠŽ]"  # a capital inside a word
    r"|[^\W\d][\xa1-\xa9\xac\xaf\xb1-\xb3\xb6\xb8\xb9\xbc-\xbe][^\W\d]|[£¥¯][^\W\d]"  # a sign among letters
    r"|ñ(?![aeiouáéíóú])|[\x80-\x9f]"
    r"|[\u02c6-\u02dd\uf8ff\ufb01\ufb02]"  # loose accents, and the ligatures of mac_roman
    r"|[þÞ](?!(?i:[aeiouyáéíóúýæöjrv]))|\b[ðÐ][a-z]"  # against the spelling of Icelandic
    r"|[^\W\daeıioöuüâîûAEIİOÖUÜÂ][ğĞ]"  # against that of Turkish
)
# The letters of Turkish and of the Baltic languages take the places of three that only Icelandic and Faroese
# have in cp1252. Text in those two rarely lacks their accented vowels.
_ICELANDIC_LETTERS, _ICELANDIC_VOWELS = re.compile("(?i)[ðþý]"), re.compile("(?i)[áéíóúæø]")


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 have a zero in every other byte.
    even, odd = start[0:4000:2].count(0), start[1:4000:2].count(0)
    if 4 * abs(even - odd) > len(start[:4000]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def guess_code_page(lines: bytes) -> tuple[str, str] | None:
    """The likeliest code page of these lines, which are not UTF-8, and a cell as it reads in that."""
    import chardet

    as_utf8 = lines.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 5 * as_utf8.count("\ufffd"):
        return None  # UTF-8 with a few damaged bytes, which a code page would turn into nonsense
    cells = (cell for cell in dict.fromkeys(re.split(rb'[,;\t"\r\n]', lines)) if not cell.isascii())
    words = b"\n".join(cells)
    guesses = chardet.detect_all(words, ignore_threshold=True, include_encodings=_CODE_PAGES)
    likelihood = {_COMMONEST: 0.0}
    likelihood |= {
        codecs.lookup(each["encoding"]).name: each["confidence"] for each in guesses if each["encoding"]
    }
    has_accents = re.search(rb"[\x8a\x8e\x9a\x9e\xc0-\xff]", words)  # signs alone, as in m², show no language
    western = words.decode(_COMMONEST, "replace")
    if not has_accents:
        likelihood[_COMMONEST] = 1.0
    elif _ICELANDIC_LETTERS.search(western) and not _ICELANDIC_VOWELS.search(western):
        likelihood[_COMMONEST] /= 2
    else:
        likelihood[_COMMONEST] *= 2
    texts = {page: text for page in likelihood if "\ufffd" not in (text := words.decode(page, "replace"))}
    best = min(texts, key=lambda page: (len(_MISSPELT.findall(texts[page])), -likelihood[page]), default=None)
    return None if best is None else (best, texts[best].partition("\n")[0])
