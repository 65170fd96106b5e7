from dereverb.server.streams.live_detection import LiveDetector


def test_a_stream_is_live_again_after_catching_up():
    pace = LiveDetector()
    assert all(pace.is_live(0.02, n * 0.02) for n in range(5000))
    assert not [pace.is_live(0.02, 100 + n * 0.001) for n in range(500)][-1]
    assert [pace.is_live(0.02, 100.5 + n * 0.02) for n in range(100)][-1]
