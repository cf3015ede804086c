"""For MPEG-2 and H.264: encoder settings like the source's, and headers that let new and old packets mix."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from vinbatch.media.encoder import EncoderConfig
from vinbatch.media.reel import Header
from vinbatch.media.segment_file import EncodedFrame
from vinbatch.media.video import h264
from vinbatch.media.video.mpeg2 import Mpeg2Headers, renumber_pictures
from vinbatch.media.video.splice.gops import GopTable

_RATE_MARGIN = 2  # new frames may use this many times the source's mean bit rate, within its stated limit
_CONSTANT_RATE_SHARE = 0.95  # a source whose mean is this close to its limit has a constant rate
_LONGEST_GOP = 250  # frames
# Allow MPEG-2's quantiser 1, and start fine: FFmpeg's own first guess costs a run's first frame 10 dB.
_FINE_QUANTISERS = {"qmin": "1", "lmin": "118", "rc_init_cplx": "30"}
_H264_PROFILES = {66: "baseline", 77: "main", 100: "high", 110: "high10", 122: "high422", 244: "high444"}
_PARAMETER_SET_ID = 15  # of the new frames' SPS and PPS, so that the source's stay in force


class SpliceError(ValueError):
    """New packets cannot stand between the source's. The message is the reason."""


@dataclass(frozen=True)
class Splicer(ABC):
    """Makes packets of one codec fit together. `extradata` is the output track's."""

    has_open_gops: ClassVar[bool]
    header: Header
    extradata: bytes

    def rate_options(self, entry: bytes, mean_rate: int) -> dict[str, str]:
        """Return the options that set the bit rate, given an entry packet and the source's bits a second."""
        return {"maxrate": str(_RATE_MARGIN * mean_rate), "bufsize": str(2 * _RATE_MARGIN * mean_rate)}

    def structure_options(self, gops: GopTable) -> dict[str, str]:
        """Return the options that give GOPs like the source's."""
        return {"g": str(min(gops.longest, _LONGEST_GOP)), "bf": str(min(gops.most_b_frames, 3))}

    def prepare(self, config: EncoderConfig) -> tuple[Self, EncoderConfig]:
        """Return the splicer and the config with which runs are encoded."""
        return self, config

    @abstractmethod
    def conform(self, encoded: EncodedFrame, first: int, entry: EncodedFrame, source: bytes) -> EncodedFrame:
        """Return a new packet as the track must store it.

        `entry` is a nearby entry packet of the source, numbered with the first frame of its GOP. `first` is
        the first frame of the new packet's GOP, and `source` the start of the packet that it replaces.
        """

    def without_leading(self, copied: EncodedFrame, dropped: int, is_entry: bool) -> EncodedFrame:
        """Return a source packet as it must be once its GOP has lost `dropped` leading frames."""
        return copied


class Mpeg2Splicer(Splicer):
    """New GOPs are closed, and repeat the source's sequence header, as the standard requires."""

    has_open_gops = True

    def rate_options(self, entry: bytes, mean_rate: int) -> dict[str, str]:
        """Keep to the rate and the buffer that the sequence header states, and to a constant rate."""
        options = {"b": str(_RATE_MARGIN * mean_rate), **_FINE_QUANTISERS}
        rate, buffer = Mpeg2Headers(memoryview(entry)).rate_limits or (0, 0)
        if buffer * self.header.rate > rate:  # some headers state limits that no stream could keep
            options |= {
                "b": str(min(rate, _RATE_MARGIN * mean_rate)),
                "maxrate": str(rate),
                "bufsize": str(buffer),
            }
            options |= {"minrate": str(rate)} if mean_rate > _CONSTANT_RATE_SHARE * rate else {}
        return options

    def structure_options(self, gops: GopTable) -> dict[str, str]:
        """Add closed GOPs, which FFmpeg makes only without its own detection of cuts."""
        flags = "+cgop" + "+ilme" * (self.header.interlaced and not self.header.changes)
        return super().structure_options(gops) | {
            "flags": flags,
            "sc_threshold": "1000000000",
            "intra_vlc": "1",
        }

    def conform(self, encoded: EncodedFrame, first: int, entry: EncodedFrame, source: bytes) -> EncodedFrame:
        """Put in the source's sequence header and timecode, and its flags for pulldown."""
        packet, theirs = bytearray(memoryview(encoded.data)), Mpeg2Headers(memoryview(entry.data))
        ours = Mpeg2Headers(memoryview(encoded.data))
        if ours.is_entry_point:
            if ours.buffer_size != theirs.buffer_size:
                raise SpliceError("the encoder would use another number of macroblocks")
            timecode = theirs.closed_gop_header(first - entry.frame, self.header.rate)
            packet[: ours.gop_at + len(timecode)] = theirs.sequence_without_matrices + timecode
        if source and not self.header.interlaced:
            Mpeg2Headers(memoryview(source)).copy_display_flags(packet)
        return encoded._replace(data=packet)

    def without_leading(self, copied: EncodedFrame, dropped: int, is_entry: bool) -> EncodedFrame:
        """Mark the GOP as closed, and count its timecode and its frames from its new first frame."""
        packet, headers = bytearray(memoryview(copied.data)), Mpeg2Headers(memoryview(copied.data))
        if is_entry:
            timecode = headers.closed_gop_header(dropped, self.header.rate)
            packet[headers.gop_at : headers.gop_at + len(timecode)] = timecode
        renumber_pictures(packet, dropped)
        return copied._replace(data=packet)


@dataclass(frozen=True)
class H264Splicer(Splicer):
    """New GOPs start with an IDR picture, and have parameter sets of their own beside the source's."""

    has_open_gops = False
    parameter_sets: tuple[bytes, ...] = ()  # the encoder's

    def rate_options(self, entry: bytes, mean_rate: int) -> dict[str, str]:
        """Add the usual constant quality, which the limit on the rate may lower."""
        return super().rate_options(entry, max(mean_rate, 10_000)) | {"crf": "14"}

    def structure_options(self, gops: GopTable) -> dict[str, str]:
        """Add the source's profile and level, and reorder frames no further than it does."""
        options = super().structure_options(gops) | {
            "b-pyramid": "normal" if gops.reorder_depth > 1 else "none"
        }
        sets = h264.H264Framing(self.extradata).parameter_sets
        sps = next((unit for unit in sets if h264.unit_type(unit) == h264.SPS and len(unit) > 3), None)
        if sps and sps[1] in _H264_PROFILES:
            options |= {"profile": _H264_PROFILES[sps[1]], "level": str(sps[3])}
        return options

    def prepare(self, config: EncoderConfig) -> tuple[Self, EncoderConfig]:
        """Give the encoder's parameter sets a free number, and add them to the extradata."""
        framing = h264.H264Framing(self.extradata)
        if _PARAMETER_SET_ID in map(h264.parameter_set_id, framing.parameter_sets):
            raise SpliceError("it already has the parameter set that new frames would use")
        if config.encoder != "libx264" or framing.length_bytes not in (0, 4):
            raise SpliceError("the encoder cannot frame its packets as the source does")
        given: Mapping[str, str] = config.options
        options = {
            "flags": given.get("flags", "") + "+global_header",
            "x264-params": f"{given.get('x264-params', '')}:sps-id={_PARAMETER_SET_ID}:stitchable=1".lstrip(
                ":"
            ),
        }
        config = replace(config, options={**given, **options})
        sets = h264.H264Framing(config.open(self.header).extradata or b"").parameter_sets
        return replace(self, extradata=framing.extradata_with(sets), parameter_sets=tuple(sets)), config

    def conform(self, encoded: EncodedFrame, first: int, entry: EncodedFrame, source: bytes) -> EncodedFrame:
        """Frame the packet as the source's are. With start codes, key frames carry the parameter sets."""
        framing, units = h264.H264Framing(self.extradata), h264.split_annex_b(bytes(memoryview(encoded.data)))
        # Decoders work around old faults of x264 by the version that it names, which must stay the source's.
        units = [
            unit for unit in units if not (h264.unit_type(unit) == h264.SEI and b"x264 - core" in unit[:48])
        ]
        in_band = self.parameter_sets if encoded.key and not framing.length_bytes else ()
        return encoded._replace(data=framing.join([*in_band, *units]))


SPLICERS: dict[str, type[Mpeg2Splicer | H264Splicer]] = {"mpeg2video": Mpeg2Splicer, "h264": H264Splicer}
