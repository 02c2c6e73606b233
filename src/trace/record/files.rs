//! pcapng files that are rotated, and bounded in size and number.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;

use super::Settings;
use super::wire::Wire;
use crate::trace::Step;

const PREFIX: &str = "ussid-";
const SUFFIX: &str = "Z.pcapng";

struct Open {
    file: File,
    /// Gathers a step's blocks, so that the file is only ever given whole ones.
    blocks: PcapNgWriter<Vec<u8>>,
    size: u64,
}

pub struct Files {
    settings: Settings,
    wire: Wire,
    open: Option<Open>,
}

impl Files {
    pub fn new(settings: Settings) -> Self {
        Self { settings, wire: Wire::default(), open: None }
    }

    pub fn prepare(&mut self) -> io::Result<()> {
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

    /// After a failure, the next step starts a new file.
    pub fn write(&mut self, step: &Step) -> io::Result<()> {
        let packets = self.wire.packets(step);
        let growth: u64 = packets.iter().map(|packet| packet.len() as u64 + 36).sum();
        let has_room = |open: &Open| open.size + growth <= self.settings.file_size;
        let mut open = self.open.take().filter(has_room).map_or_else(|| self.rotate(), Ok)?;
        for data in packets {
            let packet = EnhancedPacketBlock {
                interface_id: 0,
                timestamp: step.at,
                original_len: data.len() as u32,
                data: data.into(),
                options: Vec::new(),
            };
            open.blocks.write_pcapng_block(packet).map_err(io::Error::other)?;
        }
        let bytes = std::mem::take(open.blocks.get_mut());
        open.file.write_all(&bytes)?;
        self.open = Some(Open { size: open.size + bytes.len() as u64, ..open });
        Ok(())
    }

    fn rotate(&mut self) -> io::Result<Open> {
        self.prepare()?;
        let folder = &self.settings.folder;
        let names = fs::read_dir(folder)?.filter_map(|file| file.ok()?.file_name().into_string().ok());
        let mut names: Vec<String> =
            names.filter(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX)).collect();
        names.sort();
        for name in names.iter().rev().skip(self.settings.files - 1) {
            fs::remove_file(folder.join(name))?;
        }
        let name = format!("{PREFIX}{}{SUFFIX}", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.6f"));
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(folder.join(name))?;
        let mut blocks = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        let interface =
            InterfaceDescriptionBlock { linktype: DataLink::RAW, snaplen: 0, options: Vec::new() };
        blocks.write_pcapng_block(interface).map_err(io::Error::other)?;
        Ok(Open { file, blocks, size: 0 })
    }
}
