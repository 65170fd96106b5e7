"""Has Whisper recognise one utterance, in a window that is little longer than the utterance.

Whisper is trained on windows of 30 s, and its encoder takes as long for a word as for all of that.
A shorter window is as accurate, except that the decoder sometimes fails to stop and repeats itself.
Such a result is thrown away, and the utterance is decoded again in the full window.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dereverb.transcripts.languages import space_in
from dereverb.transcripts.pieces import RATE
from dereverb.transcripts.recognisers.whisper import (
    LEAST_LOG_LIKELIHOOD,
    is_noise,
    is_silence,
    may_be_invented,
    normalised,
    plain_words,
)
from dereverb.transcripts.words import Heard, Hints, Word

SHORTEST_WINDOW_SECONDS = 10
_FULL_WINDOW_SECONDS = 30
_MARGIN_SECONDS = 3  # A window leaves at least this much empty after the speech.
# A limit on an utterance's text ends a loop of invented words early.
_LEAST_TOKENS = 24
_TOKENS_PER_SECOND = 14
_MOST_TOKENS = 216
_BEAMS = 5
_REPEATED_TOKENS = 4  # A run of this many tokens that comes twice may be a loop.
_OPENING_MARKS = "\"'“¿([{-"
_CLOSING_MARKS = "\"'.。,，!！?？:：”)]}、"  # noqa: RUF001


class Decoded(NamedTuple):
    """Holds the result of decoding a window once."""

    tokens: list[int]
    text: str
    log_likelihood: float  # The mean per token.
    no_speech: float  # The probability that the window holds no speech.
    is_cut_off: bool  # Whether the text reached the limit on its length.

    @property
    def may_loop(self) -> bool:
        """Says whether the text is cut off, has a phrase twice, or repeats its last words."""
        starts = range(len(self.tokens) - _REPEATED_TOKENS + 1)
        runs = {tuple(self.tokens[n : n + _REPEATED_TOKENS]) for n in starts}
        words = plain_words(self.text)
        has_echo = any(words[-n:] == words[-2 * n : -n] for n in range(1, len(words) // 2 + 1))
        return self.is_cut_off or has_echo or len(runs) < len(starts)


def hear(model: Any, speech: NDArray[np.int16], hints: Hints, is_final: bool) -> Heard:
    """Returns the words of up to 30 s of speech. A result that is not final favours speed."""
    samples = normalised(speech.astype(np.float32) / np.float32(32768))
    features = model.feature_extractor(samples)[:, :-1]
    seconds = max(len(speech) / RATE + _MARGIN_SECONDS, SHORTEST_WINDOW_SECONDS)
    terms = ", ".join(hints.keyterms)[:4000] or None
    window = _Window(model, features, min(seconds, _FULL_WINDOW_SECONDS), hints.language)
    decoded = window.decode(terms, beam_size=_BEAMS if is_final else 1)
    if decoded.may_loop and not is_final:
        return Heard()
    if is_final and (decoded.may_loop or decoded.log_likelihood < LEAST_LOG_LIKELIHOOD):
        window = _Window(model, features, _FULL_WINDOW_SECONDS, hints.language)
        decoded = window.decode(terms, beam_size=_BEAMS)
    if decoded.is_cut_off:
        decoded = window.decode(terms, beam_size=_BEAMS, no_repeat_ngram_size=_REPEATED_TOKENS)
    is_empty = is_silence(decoded.log_likelihood, decoded.no_speech)
    if not is_empty and may_be_invented(decoded.text, decoded.log_likelihood, terms):
        unprompted = window.decode(None, beam_size=_BEAMS)
        is_empty = is_noise(unprompted.log_likelihood, unprompted.no_speech)
    return Heard([] if is_empty else window.words(decoded), window.language)


class _Window:
    """Holds an utterance's features, padded to `seconds` and encoded, ready to be decoded."""

    def __init__(
        self, model: Any, features: NDArray[Any], seconds: float, language: str | None
    ) -> None:
        from faster_whisper.audio import pad_or_trim
        from faster_whisper.tokenizer import Tokenizer

        self._model = model
        self._frames = features.shape[1]
        positions = round(seconds * model.tokens_per_second)
        self._encoded = model.encode(pad_or_trim(features, model.input_stride * positions))
        self.language = language or self._likeliest_language()
        self._tokenizer = Tokenizer(
            model.hf_tokenizer, model.model.is_multilingual, "transcribe", self.language
        )

    def decode(self, terms: str | None, **settings: int) -> Decoded:
        """Decodes the window, with any `terms` as keywords in the prompt."""
        from faster_whisper.transcribe import get_suppressed_tokens

        spoken = _TOKENS_PER_SECOND * self._frames // self._model.frames_per_second
        limit = min(_LEAST_TOKENS + spoken, _MOST_TOKENS)
        # Whisper is told nothing of the utterance before, whose last words it would tend to repeat.
        prompt = self._model.get_prompt(
            self._tokenizer, [], without_timestamps=True, hotwords=terms
        )
        (result,) = self._model.model.generate(
            self._encoded,
            [prompt],
            # CTranslate2 limits new tokens to half of `max_length`, and to what the prompt leaves.
            max_length=max(2 * limit, len(prompt) + limit),
            return_scores=True,
            return_no_speech_prob=True,
            suppress_tokens=get_suppressed_tokens(self._tokenizer, [-1]),
            **settings,
        )
        tokens = result.sequences_ids[0]
        # The mean is rescaled so that it counts the end token too.
        log_likelihood = result.scores[0] * len(tokens) / (len(tokens) + 1)
        text = self._tokenizer.decode(tokens)
        return Decoded(tokens, text, log_likelihood, result.no_speech_prob, len(tokens) >= limit)

    def words(self, decoded: Decoded) -> list[Word]:
        """Returns the decoded words, with their times in the utterance."""
        if not decoded.tokens:
            return []
        seconds = self._frames / self._model.frames_per_second
        segment: dict[str, Any] = {"seek": 0, "start": 0, "end": seconds, "tokens": decoded.tokens}
        marks = _OPENING_MARKS, _CLOSING_MARKS
        self._model.add_word_timestamps(
            [[segment]], self._tokenizer, self._encoded, self._frames, *marks, 0
        )
        return whole_words(segment["words"], self.language)

    def _likeliest_language(self) -> str:
        if not self._model.model.is_multilingual:
            return "en"
        token, _ = self._model.model.detect_language(self._encoded)[0][0]
        return str(token.strip("<|>"))


def whole_words(pieces: list[dict[str, Any]], language: str) -> list[Word]:
    """Joins Whisper's pieces into words. A piece ends at any punctuation, even within "4,250"."""
    words: list[Word] = []
    for piece in pieces:
        times = float(piece["start"]), float(piece["end"])
        word = Word(piece["word"].strip(), *times, float(piece["probability"]))
        if words and not piece["word"][:1].isspace() and space_in(language):
            before = words.pop()
            word = before._replace(text=before.text + word.text, end=word.end)
        words.append(word)
    return words
