//! Writes steps to pcapng files named `ussid-TIME.pcapng`. A new file is started when the current file is
//! full, and the oldest files are deleted, so a recording takes a bounded amount of disk.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use super::settings::Settings;
use super::wire::PacketEncoder;
use crate::net::tap::PacketDirection;
use crate::trace::Step;
use crate::trace::read::{INBOUND, OUTBOUND, OWN_INTERFACE};

/// The start of each file's name. Only files with this prefix and [`SUFFIX`] are ever deleted.
const PREFIX: &str = "ussid-";
/// The end of each file's name. The `Z` marks the time before it as UTC.
const SUFFIX: &str = "Z.pcapng";
/// The most bytes that an Enhanced Packet Block adds to its packet, including padding and its flags.
const BLOCK_OVERHEAD: usize = 48;
/// The most bytes that a block's options add to the text of its comment.
const COMMENT_OVERHEAD: usize = 12;

/// The file that is being written.
struct OpenFile {
    file: File,
    /// A buffer that collects the blocks of one step, so that each write to the file consists of whole
    /// blocks.
    blocks: PcapNgWriter<Vec<u8>>,
    /// The number of bytes written to the file so far.
    size: u64,
}

/// The series of trace files in one folder.
pub struct RotatingFiles {
    settings: Settings,
    encoder: PacketEncoder,
    /// The current file. It is `None` before the first step and after a failed write.
    open: Option<OpenFile>,
}

impl RotatingFiles {
    pub fn new(settings: Settings) -> Self {
        Self { settings, encoder: PacketEncoder::default(), open: None }
    }

    /// Creates the folder if it is missing, with access for the server's user only, and checks that a file
    /// can be created in it.
    pub fn prepare_folder(&mut self) -> io::Result<()> {
        let folder = &self.settings.folder;
        let made = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
            .and_then(|()| tempfile::tempfile_in(folder));
        made.map(drop).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write traces in {}: {error}", folder.display()))
        })
    }

    /// Appends a step to the current file, or to a new file if the step does not fit. After a failure, the
    /// next step starts a new file. Wireshark shows `comment` with each of the step's packets.
    pub fn write(
        &mut self,
        step: &Step,
        direction: PacketDirection,
        comment: Option<&str>,
    ) -> io::Result<()> {
        let packets = self.encoder.packets(step);
        if comment.is_some_and(|comment| comment.len() > u16::MAX.into()) {
            return Err(io::Error::other("a message is too large for a packet"));
        }
        let overhead = BLOCK_OVERHEAD + comment.map_or(0, |comment| comment.len() + COMMENT_OVERHEAD);
        let growth: u64 = packets.iter().map(|packet| (packet.len() + overhead) as u64).sum();
        let has_room = |open: &OpenFile| open.size + growth <= self.settings.file_size;
        let mut open = self.open.take().filter(has_room).map_or_else(|| self.rotate(), Ok)?;
        let flags = match direction {
            PacketDirection::Received => INBOUND,
            PacketDirection::Sent => OUTBOUND,
        };
        for data in packets {
            let comment =
                comment.map(|comment| EnhancedPacketOption::Common(CommonOption::Comment(comment.into())));
            let packet = EnhancedPacketBlock {
                interface_id: 0,
                timestamp: step.at,
                original_len: data.len() as u32,
                data: data.into(),
                options: comment.into_iter().chain([EnhancedPacketOption::Flags(flags)]).collect(),
            };
            open.blocks.write_pcapng_block(packet).map_err(io::Error::other)?;
        }
        let bytes = std::mem::take(open.blocks.get_mut());
        open.file.write_all(&bytes)?;
        self.open = Some(OpenFile { size: open.size + bytes.len() as u64, ..open });
        Ok(())
    }

    /// Deletes the oldest files to make room for one more, and creates the new file.
    fn rotate(&mut self) -> io::Result<OpenFile> {
        self.prepare_folder()?;
        let folder = &self.settings.folder;
        let names = fs::read_dir(folder)?.filter_map(|file| file.ok()?.file_name().into_string().ok());
        let mut names: Vec<String> =
            names.filter(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX)).collect();
        // The names contain the time, so sorting puts the oldest first.
        names.sort();
        for name in names.iter().rev().skip(self.settings.files - 1) {
            fs::remove_file(folder.join(name))?;
        }
        let name = format!("{PREFIX}{}{SUFFIX}", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6f"));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(folder.join(name))?;
        let mut blocks = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        let interface = InterfaceDescriptionBlock {
            linktype: DataLink::RAW,
            snaplen: 0,
            options: vec![InterfaceDescriptionOption::IfName(OWN_INTERFACE.into())],
        };
        blocks.write_pcapng_block(interface).map_err(io::Error::other)?;
        Ok(OpenFile { file, blocks, size: 0 })
    }
}
