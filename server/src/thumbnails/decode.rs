//! From a file's bytes to pixels, in two steps, so that the cost is known before it is paid. All of
//! it blocks.

use std::io::Cursor;

use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, Limits, RgbImage};
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;
use zune_jpeg::{JpegDecoder, JpegScale};

/// Bounds the time, where memory does not. The largest sensors of phones have 200 million.
const MOST_PIXELS: u64 = 210_000_000;
/// What a decoder may allocate for rows, tables and metadata.
const SCRATCH_BYTES: u64 = 16 << 20;
/// What one byte of a lossless WebP can become in Huffman tables. No header tells how many there are.
const TABLE_BYTES_PER_BYTE: u64 = 750;

/// A picture whose headers have been read.
pub(super) struct Source {
    file: Vec<u8>,
    format: ImageFormat,
    scale: Option<JpegScale>,
    /// The width and height that it will be decoded at.
    pub size: (u32, u32),
    /// The most memory that decoding takes.
    pub decoding_bytes: u64,
    /// What the decoded picture keeps of that.
    pub picture_bytes: u64,
    /// What decoding a contrived file may take beyond `decoding_bytes`.
    pub unforeseeable_bytes: u64,
}

/// A decoded picture.
pub(super) struct Picture {
    pub pixels: DynamicImage,
    pub orientation: Orientation,
    /// Its ICC profile.
    pub profile: Option<Vec<u8>>,
}

impl Source {
    /// Plans for a thumbnail of `side` pixels. None if the file is no picture, or has too many pixels.
    pub fn examine(mut file: Vec<u8>, side: u32) -> Option<Self> {
        let format = image::guess_format(&file).ok()?;
        if format == ImageFormat::WebP {
            // What follows the stated length is no part of the picture.
            let length = u32::from_le_bytes(*file.get(4..)?.first_chunk()?);
            file.truncate((length as usize).saturating_add(8));
        }
        let (pixels, scale, size, pixel_bytes, beside);
        if format == ImageFormat::Jpeg {
            let decoder = jpeg_decoder(&file, None)?;
            let (width, height) = decoder.dimensions()?;
            // A JPEG can be decoded at a fraction of its size, in that fraction of the memory.
            scale = [JpegScale::Eighth, JpegScale::Quarter, JpegScale::Half]
                .into_iter()
                .find(|scale| width.max(height) / scale.denominator() >= side as usize);
            let reduced = |full: usize| full.div_ceil(scale.map_or(1, JpegScale::denominator));
            size = (reduced(width) as u32, reduced(height) as u32);
            pixels = width as u64 * height as u64;
            // A progressive one keeps two bytes for each sample at full size.
            let components = u64::from(decoder.info()?.components);
            let kept = if decoder.buffers_all_coefficients()? { 2 * components } else { 0 };
            (pixel_bytes, beside) = (3, kept);
        } else {
            let decoder = other_decoder(&file, format, SCRATCH_BYTES)?;
            (scale, size) = (None, decoder.dimensions());
            pixels =
                area(size).max(if format == ImageFormat::WebP { vp8_pixels(&file) } else { 0 });
            // WebP and GIF decode a frame beside the canvas.
            beside = if format == ImageFormat::Png { 0 } else { 8 };
            pixel_bytes = u64::from(decoder.color_type().bytes_per_pixel());
        }
        if !(1..=MOST_PIXELS).contains(&pixels) {
            return None;
        }
        let picture_bytes = pixel_bytes * area(size);
        let decoding_bytes = picture_bytes + beside * pixels + SCRATCH_BYTES;
        let may_be_lossless =
            format == ImageFormat::WebP && has_chunk(&file, &[b"VP8L", b"ALPH", b"ANMF"]);
        let unforeseeable_bytes =
            if may_be_lossless { TABLE_BYTES_PER_BYTE * file.len() as u64 } else { 0 };
        Some(Self { file, format, scale, size, decoding_bytes, picture_bytes, unforeseeable_bytes })
    }

    /// Of an animation, the first frame. None if the file is damaged.
    pub fn decode(self) -> Option<Picture> {
        if self.format == ImageFormat::Jpeg {
            let mut decoder = jpeg_decoder(&self.file, self.scale)?;
            let pixels = RgbImage::from_raw(self.size.0, self.size.1, decoder.decode().ok()?)?;
            let orientation = decoder.exif().and_then(|exif| Orientation::from_exif_chunk(exif));
            let orientation = orientation.unwrap_or(Orientation::NoTransforms);
            return Some(Picture {
                pixels: pixels.into(),
                orientation,
                profile: decoder.icc_profile(),
            });
        }
        let scratch =
            SCRATCH_BYTES + if self.format == ImageFormat::Png { 0 } else { 4 * area(self.size) };
        let mut decoder = other_decoder(&self.file, self.format, scratch)?;
        let (mut orientation, mut profile) = (Orientation::NoTransforms, None);
        // The decoder would also take metadata from within a frame, where no length has been checked.
        if !(self.format == ImageFormat::WebP && has_chunk(&self.file, &[b"ANMF"])) {
            orientation = decoder.orientation().unwrap_or(orientation);
            profile = decoder.icc_profile().ok().flatten();
        }
        Some(Picture { pixels: DynamicImage::from_decoder(decoder).ok()?, orientation, profile })
    }
}

fn area((width, height): (u32, u32)) -> u64 {
    u64::from(width) * u64::from(height)
}

/// One that has read the headers. `image` uses the same library, but cannot ask it for a scale.
fn jpeg_decoder(file: &[u8], scale: Option<JpegScale>) -> Option<JpegDecoder<ZCursor<&[u8]>>> {
    let options = DecoderOptions::default()
        .set_strict_mode(false)
        .set_max_width(u16::MAX.into())
        .set_max_height(u16::MAX.into())
        .jpeg_set_out_colorspace(ColorSpace::RGB)
        .jpeg_set_scale(scale);
    let mut decoder = JpegDecoder::new_with_options(ZCursor::new(file), options);
    decoder.decode_headers().ok()?;
    Some(decoder)
}

fn other_decoder(file: &[u8], format: ImageFormat, scratch: u64) -> Option<impl ImageDecoder> {
    // The WebP decoder takes no limits from `image`, and allocates what a chunk claims.
    if format == ImageFormat::WebP && webp_chunks(file).any(|(_, body)| body.is_none()) {
        return None;
    }
    let mut limits = Limits::default();
    limits.max_alloc = Some(scratch);
    let mut reader = ImageReader::with_format(Cursor::new(file), format);
    reader.limits(limits);
    reader.into_decoder().ok()
}

/// The name and the body of each chunk of a WebP. One that does not lie within the file has no body.
fn webp_chunks(file: &[u8]) -> impl Iterator<Item = (&[u8; 4], Option<&[u8]>)> {
    let mut rest = file.get(12..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (name, after_name) = rest.split_first_chunk()?;
        let (length, after_length) = after_name.split_first_chunk()?;
        let body = after_length.get(..u32::from_le_bytes(*length) as usize);
        let next = body.and_then(|body| after_length.get(body.len().next_multiple_of(2)..));
        rest = next.unwrap_or_default();
        Some((name, body))
    })
}

fn has_chunk(webp: &[u8], names: &[&[u8; 4]]) -> bool {
    webp_chunks(webp).any(|(name, _)| names.contains(&name))
}

/// The pixels of a WebP's largest lossy frame, which is decoded before it is compared with the canvas.
fn vp8_pixels(file: &[u8]) -> u64 {
    let side = |low, high| u64::from(u16::from_le_bytes([low, high]) & 0x3fff);
    let frames = file.windows(18).filter_map(|header| match *header {
        [b'V', b'P', b'8', b' ', .., 0x9d, 0x01, 0x2a, a, b, c, d] => Some(side(a, b) * side(c, d)),
        _ => None,
    });
    frames.max().unwrap_or(0)
}
