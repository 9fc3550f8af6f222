//! An anonymous mapping, whose pages read as zero until they are written.

pub(super) use platform::Mapping;

/// memmap2 hides a failure to unmap, which would leave resident memory uncounted.
#[cfg(unix)]
mod platform {
    use std::io;
    use std::ptr::{self, NonNull};

    use crate::memory::Span;

    /// Leaks unless [`unmap`](Self::unmap) is called.
    #[derive(Debug)]
    pub(in crate::memory) struct Mapping(Span);

    impl Mapping {
        pub(in crate::memory) fn new(len: usize) -> io::Result<Self> {
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
            // SAFETY: a mapping at an address of the system's choice replaces nothing.
            Self::at(
                unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) },
                len,
            )
        }

        pub(in crate::memory) fn span(&self) -> Span {
            self.0
        }

        /// Lengthens the mapping, at another address if need be, without copying its pages.
        #[cfg(target_os = "linux")]
        pub(in crate::memory) fn grow(&mut self, len: usize) -> io::Result<()> {
            let (start, old_len) = (self.0.start().as_ptr().cast(), self.0.len());
            // SAFETY: this is exactly our own mapping, which stays as it is if the call fails.
            *self = Self::at(
                unsafe { libc::mremap(start, old_len, len, libc::MREMAP_MAYMOVE) },
                len,
            )?;
            Ok(())
        }

        #[cfg(not(target_os = "linux"))]
        pub(in crate::memory) fn grow(&mut self, _len: usize) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        /// Fails where it would split a larger mapping, in a process that may have no more.
        pub(in crate::memory) fn unmap(self) -> bool {
            // SAFETY: this is exactly our own mapping, and it is consumed.
            unsafe { libc::munmap(self.0.start().as_ptr().cast(), self.0.len()) == 0 }
        }

        fn at(start: *mut libc::c_void, len: usize) -> io::Result<Self> {
            match NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED) {
                Some(start) => Ok(Self(Span::new(start, len))),
                None => Err(io::Error::last_os_error()),
            }
        }
    }
}

#[cfg(windows)]
mod platform {
    use std::io;
    use std::ptr::NonNull;

    use crate::memory::Span;

    #[derive(Debug)]
    pub(in crate::memory) struct Mapping(memmap2::MmapRaw);

    impl Mapping {
        pub(in crate::memory) fn new(len: usize) -> io::Result<Self> {
            Ok(Self(memmap2::MmapMut::map_anon(len)?.into()))
        }

        pub(in crate::memory) fn span(&self) -> Span {
            let start = NonNull::new(self.0.as_mut_ptr()).expect("a mapping has an address");
            Span::new(start, self.0.len())
        }

        pub(in crate::memory) fn grow(&mut self, _len: usize) -> io::Result<()> {
            Err(io::ErrorKind::Unsupported.into())
        }

        pub(in crate::memory) fn unmap(self) -> bool {
            true
        }
    }
}
