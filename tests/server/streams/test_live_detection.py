from dereverb.server.streams.live_detection import LiveDetector


def test_a_stream_is_live_again_after_catching_up():
    detector = LiveDetector()

    def is_live(now):
        verdict = detector.is_live(0.02, now)
        detector.count(0.02, now)
        return verdict

    assert all(is_live(n * 0.02) for n in range(5000))
    assert not [is_live(100 + n * 0.001) for n in range(500)][-1]
    assert [is_live(100.5 + n * 0.02) for n in range(100)][-1]
